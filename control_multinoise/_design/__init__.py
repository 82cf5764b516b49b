"""Ways to choose a robust gain: the paper's two algorithms, and direct optimization."""
