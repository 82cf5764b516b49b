"""Sufficient conditions, each of which proves stability or a gain on one cell of the box.

The search for a certificate is kept apart from its check, and the check allows for rounding. It may
import `branch_and_bound`, `_family` and all below that.
"""
