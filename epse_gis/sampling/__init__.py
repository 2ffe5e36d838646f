"""Before the field: the size of a sample, its allocation, its draw and its files."""
