"""Printed figures that stay true: a proved bound rounds down, an unstable point rounds outward."""

from decimal import ROUND_CEILING, ROUND_DOWN, ROUND_FLOOR, ROUND_UP, Context
from math import isfinite, log10


def _rounded(value: float, direction: str, digits: int = 6) -> str:
    return f"{float(Context(digits, direction).create_decimal(repr(float(value)))):.{digits}g}"


def rounded_down(value: float) -> str:
    """Six digits, towards zero."""
    return _rounded(value, ROUND_DOWN)


def rounded_up(value: float) -> str:
    """Six digits, away from zero."""
    return _rounded(value, ROUND_UP)


def rounded_about(centre: float, value: float, *, is_outward: bool) -> str:
    """A value with about six digits of its distance from the centre, towards that or away."""
    distance = abs(value - centre)
    more = log10(abs(centre) / distance) if 0 < distance < abs(centre) and isfinite(distance) else 0
    direction = ROUND_CEILING if (value > centre) == is_outward else ROUND_FLOOR
    return _rounded(value, direction, min(6 + int(more), 15)) if distance else f"{value:.6g}"
