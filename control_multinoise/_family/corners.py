"""The corners of the unit box: all of them, or a random sample."""

import numpy as np

from .._linalg.dense import Array


def lower_end(one_sided: bool) -> float:
    """Where each term of the unit box begins. It ends at 1."""
    return 0.0 if one_sided else -1.0


def vertices(terms: int, one_sided: bool) -> Array:
    """The corners of the unit box, one in each row."""
    bits = (np.arange(2**terms)[:, None] >> np.arange(terms) & 1).astype(float)
    return bits if one_sided else 2 * bits - 1


def some_corners(terms: int, most: int, rng: np.random.Generator, one_sided: bool = False) -> Array:
    """All the corners, or that many at random if there are more."""
    if 2**terms <= most:
        return vertices(terms, one_sided)
    return rng.choice([lower_end(one_sided), 1.0], (most, terms))
