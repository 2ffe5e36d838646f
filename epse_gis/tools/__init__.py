"""What the commands other than `run` and `estimate` do, apart from parsing and printing."""
