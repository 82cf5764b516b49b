"""Numerical kernels: checked float64 arrays in, arrays out, no knowledge of python-control."""
