"""A compiled kernel for scikit-learn's tree ensembles, equal to their `predict` bit for bit."""
