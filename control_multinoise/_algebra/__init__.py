"""Block-diagram algebra: a formula as it was typed, its realization and its polynomials."""
