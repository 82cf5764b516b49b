"""Proofs that a loop is stable on a box of parameters, one module for each kind of certificate."""
