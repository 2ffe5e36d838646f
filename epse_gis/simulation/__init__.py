"""The paper's experiments, repeated sampling from a known truth, and the demo landscape."""
