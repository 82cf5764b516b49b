"""Matrices that depend on the terms in any smooth way, and the arithmetics that evaluate them."""
