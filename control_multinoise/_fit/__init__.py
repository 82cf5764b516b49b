"""Least squares on recorded steps: the estimate, its error, and checks of its assumptions."""
