"""Proofs that a loop is stable on a box: one driver, and one module for each certificate."""
