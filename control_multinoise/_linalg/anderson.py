"""Anderson's acceleration of a fixed-point iteration. On a linear map it is GMRES."""

import numpy as np

from .dense import EPS, Array, solve_definite

# The steps that are remembered. Memory is twice this many vectors.
_DEPTH = 16


class Anderson:
    """Proposes the mixture of the images so far whose residual is least."""

    def __init__(self, size: int) -> None:
        self._images, self._residuals = np.empty((2, _DEPTH, size))
        self._gram = np.zeros((_DEPTH, _DEPTH))
        self._last: tuple[Array, Array] | None = None
        self._steps = 0

    def forget(self) -> None:
        self._last, self._steps = None, 0

    def proposal(self, image: Array, residual: Array) -> Array:
        """The next point, from the last one's image and its residual in suitable units."""
        last = self._last
        self._last = (image, residual)
        if last is None or not (length := np.linalg.norm(change := residual - last[1])):
            return image
        slot, self._steps = self._steps % _DEPTH, self._steps + 1
        kept = min(self._steps, _DEPTH)
        self._images[slot], self._residuals[slot] = (image - last[0]) / length, change / length
        residuals = self._residuals[:kept]
        self._gram[slot, :kept] = self._gram[:kept, slot] = residuals @ residuals[slot]
        # The ridge keeps steps that nearly repeat one another from getting huge weights.
        gram = self._gram[:kept, :kept] + EPS**0.75 * np.eye(kept)
        weights = solve_definite(gram, residuals @ residual[:, None])
        return image if weights is None else image - weights[:, 0] @ self._images[:kept]
