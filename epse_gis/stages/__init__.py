"""The steps of the pipeline. Each reads its options from the settings and joins the parts."""
