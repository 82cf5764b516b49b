"""A minimum-residual iteration on matrices that keeps its search space between right sides."""

from collections.abc import Callable

import numpy as np

from .dense import Array, norm

# The most memory for the search space.
_BASIS_BYTES = 400e6
# It holds at least and at most this many directions before it restarts, and room for a few at
# first.
_FEWEST, _MOST, _FIRST_ROOM = 20, 400, 12
# Gram-Schmidt is repeated if less than this fraction is left. A direction is dropped if no more
# than this many roundings are.
_CANCELLED, _ROUNDINGS = 1e-2, 50
# A residual that keeps more than this fraction has hardly moved, and would give the same direction.
_STAGNANT = 0.9


class Krylov:
    """Solve apply(X) = C, given a rough inverse.

    This is GMRES in the "adaptive simpler" form of Jiranek and Rozloznik (2010). It stores search
    directions together with their orthonormal images, so any matrix can join the search space,
    and a second right side starts from all that the first one found.
    """

    def __init__(
        self,
        apply: Callable[[Array], Array],
        rough: Callable[[Array], Array],
        n: int,
        dtype: np.dtype,
    ) -> None:
        self.apply, self.rough, self.dtype = apply, rough, dtype
        self.capacity = int(np.clip(_BASIS_BYTES / (16 * n * n), _FEWEST, _MOST))
        self.directions = np.empty((_FIRST_ROOM, n * n), dtype)
        self.images = np.empty((_FIRST_ROOM, n * n), dtype)
        self.size = 0

    def add(self, direction: Array) -> bool:
        """Widen the search space; False if the direction brings nothing new."""
        direction = direction.astype(self.dtype, copy=False)
        image = self.apply(direction).ravel()
        z = direction.ravel()
        k = self.size
        length = before = norm(image)
        for _ in range(2 if k else 0):
            overlap = self.images[:k] @ image
            image = image - overlap @ self.images[:k]
            z = z - overlap @ self.directions[:k]
            length = norm(image)
            if length > _CANCELLED * before:
                break
        if not _ROUNDINGS * np.finfo(self.dtype).eps * before < length < np.inf:
            return False
        if k == len(self.images):
            self.images, self.directions = (
                np.resize(old, (min(2 * k, self.capacity), old.shape[1]))
                for old in (self.images, self.directions)
            )
        np.divide(image, length, out=self.images[k])
        np.divide(z, length, out=self.directions[k])
        self.size += 1
        return True

    def solve(self, C: Array, tolerance: float, steps: int) -> Array | None:
        """X with a residual below `tolerance`, or None if `steps` iterations do not reach it."""
        shape = C.shape
        unit = norm(C) or 1.0
        C = (C / unit).astype(self.dtype, copy=False)
        tolerance = tolerance / unit
        X = np.zeros(shape)
        while True:
            residual = C.ravel()
            found = self.images[: self.size] @ residual
            residual = residual - found @ self.images[: self.size]
            weights = list(found)
            size = norm(residual)
            source = residual
            while size > tolerance and self.size < self.capacity:
                steps -= 1
                if steps < 0 or not self.add(self.rough(source.reshape(shape))):
                    return None
                image = self.images[self.size - 1]
                weights.append(image @ residual)
                residual = residual - weights[-1] * image
                size, before = norm(residual), size
                source = residual if size < _STAGNANT * before else image
            update = (np.array(weights, self.dtype) @ self.directions[: self.size]).reshape(shape)
            X += update
            if not size > tolerance:
                return X * unit if size <= tolerance else None
            # Restart, keeping the direction that mattered most.
            C = C - self.apply(update)
            self.size = 0
            self.add(X)
