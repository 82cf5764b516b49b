"""Families: a loop's matrices as a function of its terms, in the forms that proofs need."""
