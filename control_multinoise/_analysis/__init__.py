"""Robust stability and robust performance, by proof.

Each module here asks one question. It puts that to `branch_and_bound`, with the `certificates` that
can answer it. It may import `_family` and all below it.
"""
