"""Formulas, fitting, breaks and cross-fitting: the rule that turns band values into a stratum."""
