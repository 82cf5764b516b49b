"""Printed figures that stay true: a proved bound rounds down, an unstable point rounds outward."""

from decimal import ROUND_DOWN, ROUND_UP, Context


def _rounded(value: float, direction: str) -> str:
    return f"{float(Context(6, direction).create_decimal(repr(float(value)))):.6g}"


def rounded_down(value: float) -> str:
    """Six digits, towards zero."""
    return _rounded(value, ROUND_DOWN)


def rounded_up(value: float) -> str:
    """Six digits, away from zero."""
    return _rounded(value, ROUND_UP)
