"""The four coupled equations of the best compensator, solved as a fixed point.

To the estimator, multiplicative noise is more additive noise; to the regulator, it is more cost.
Given those two *extras*, the problem is plain LQG, whose moments and costs give the extras anew.

Near the noise limit the extras are large, and their size converges slowly. So size and shape are
found apart. For a given size, the shape is a power iteration, which also gives the *level*: the
factor on the variances for which those extras are the solution. The size is then moved until the
level is 1. As it grows without bound, the level tends to the limit of the noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from math import log
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._linalg.anderson import Anderson
from .._linalg.dense import EPS, Array, feedback_map, identity, is_definite, norm, solve_definite
from .directions import Noise
from .dynamics import Dynamics
from .lyapunov import floored
from .noise_free import smith_inverse

# A Smith series with this tail is exact to rounding.
_EXACT_TAIL = 1e-7
# The size changes by at most this factor in a step. It grows no further once the given weights
# contribute less than the second number to the cost, relatively, since no answer is accurate there.
_STRIDE, _LEAST_FRACTION = 30.0, 1e-11
# In haste, each level's distance from 1 is found to this fraction. Size and shape move together
# once the next size is within the second factor. Below the last fraction, there is likely no
# solution.
_ROUGH, _NEAR, _HASTY_FRACTION = 0.3, 1.5, 1e-6
# The most sizes, and the most steps at each.
_MOST_STAGES, _MOST_STEPS = 40, 300
# Two sizes that are nearer than this fraction say nothing about the slope.
_LEAST_SECANT = 1e-4
# Steps end at this relative residual; or when so many have not halved one that is near it, or any.
_RESIDUAL, _PATIENCE, _LONG_PATIENCE = 2e-13, 8, 60
# Policy steps repeat while they change a gain by more than this fraction, and at most this often.
_SETTLED_GAIN, _POLICY_STEPS = 0.2, 40
# Singular weights stay singular, so this fraction of the diagonal is allowed for.
_SLACK = 1e-9
# An extrapolation keeps at least this fraction of the extras' diagonal. A negative one has no
# level.
_KEPT = 0.3


class Side:
    """The regulator, or the estimator as its dual. Its gain always stabilizes without noise."""

    def __init__(self, dynamics: Dynamics, weight: Array, noise: Noise, K: Array) -> None:
        self.dynamics, self.weight, self.noise, self.n = dynamics, weight, noise, dynamics.n
        self._adopt(K)

    def _adopt(self, K: Array) -> None:
        feedback = feedback_map(K)
        loop = Dynamics(self.dynamics.G.dot(feedback), None, self.dynamics.discrete)
        if (solver := smith_inverse(loop, _EXACT_TAIL)) is None:
            raise LinAlgError("a gain has lost its stability to rounding")
        self.K, self.feedback, self.solver = K, feedback, solver

    def improve(self, extra: Array) -> tuple[Array, Array]:
        """Policy steps. Return the cost matrix, and what an error of the other side costs."""
        n = self.n
        weight = self.weight + extra
        for _ in range(_POLICY_STEPS):
            X = self.solver(-self.feedback.T.dot(weight).dot(self.feedback))
            B = self.dynamics.G[:, n:].T.dot(X)
            H = weight[n:] + B.dot(
                self.dynamics.G if self.dynamics.discrete else identity(n, len(weight))
            )
            if (K := solve_definite(H[:, n:], H[:, :n])) is None:
                raise LinAlgError("an input costs nothing")
            step = K - self.K
            source = K.T.dot(H[:, :n])
            self._adopt(K)
            if (
                np.vdot(H[:, n:].dot(step) / floored(np.abs(X.diagonal())), step)
                <= _SETTLED_GAIN**2
            ):
                break
        return X, source


class Response(NamedTuple):
    """Plain LQG under some extras. Each field has the regulator's part, then the estimator's."""

    own: list[Array]  # The cost matrix S, and the error's covariance P.
    cross: list[Array]  # The estimate's covariance, and the cost matrix of an error.
    images: list[Array]  # The extras that these call for.
    costs: list[float]  # The cost under the given weights, from the moments and from the costs.
    coupling: float  # What the images add to the cost.
    added: list[float]  # What the extras add to each of the two costs.

    @property
    def level(self) -> float:
        return sum(self.added) / (2 * self.coupling)

    @property
    def fraction(self) -> float:
        """The given weights' part in the cost. With fixed gains, it is the room to the limit."""
        return sum(self.costs) / (sum(self.costs) + sum(self.added))


class Stage(NamedTuple):
    """A size of the extras, their level, and the slope of the level's logarithm in the size's."""

    size: float
    level: float
    slope: float

    def next_size(self) -> float:
        """Where the level is 1, if its inverse is linear in that of the size."""
        ratio = (self.level - 1) / self.slope + 1
        return self.size / min(max(ratio, 1 / _STRIDE), _STRIDE)


class Coupling:
    """The two sides, and their extras as one vector."""

    def __init__(self, sides: list[Side]) -> None:
        self.sides, self._cut = sides, sides[0].weight.size
        self._weights = self._joined([side.weight for side in sides])
        self.extras = np.zeros(len(self._weights))
        self._mixer = Anderson(len(self.extras))
        self.response = self._respond()

    @staticmethod
    def _joined(parts: list[Array]) -> Array:
        return np.concatenate([part.ravel() for part in parts])

    def split(self, vector: Array) -> list[Array]:
        parts = vector[: self._cut], vector[self._cut :]
        return [part.reshape(x.weight.shape) for part, x in zip(parts, self.sides, strict=True)]

    def _respond(self) -> Response:
        sides = self.sides
        extras = self.split(self.extras)
        own, sources = zip(*map(Side.improve, sides, extras), strict=True)
        cross = [side.solver.transposed(-x) for side, x in zip(sides, sources[::-1], strict=True)]
        # The moments of (x, u), and the cost of a push on (x, y).
        duals = [
            side.feedback.dot(x).dot(side.feedback.T) for side, x in zip(sides, cross, strict=True)
        ]
        for dual, other in zip(duals, own[::-1], strict=True):
            dual[: len(other), : len(other)] += other
        images = [side.noise(dual) for side, dual in zip(sides, duals[::-1], strict=True)]
        costs = [float(np.vdot(side.weight, x)) for side, x in zip(sides, duals, strict=True)]
        added = [float(np.vdot(extra, x)) for extra, x in zip(extras, duals, strict=True)]
        return Response(list(own), cross, images, costs, float(np.vdot(images[0], duals[0])), added)

    def _size(self, extras: Array) -> float:
        return float(sum(part.trace() for part in self.split(extras)))

    def _image(self, size: float) -> Array:
        """The images in this size, and in the proportion that makes the two costs agree."""
        pairs = zip(self.response.images, self.response.costs, strict=True)
        image = self._joined([part * cost for part, cost in pairs])
        return image * (size / self._size(image))

    def _units(self, image: Array) -> Array:
        roots = [floored(np.abs(M.diagonal())) ** -0.5 for M in self.split(self._weights + image)]
        return self._joined([np.outer(root, root) / len(root) ** 0.5 for root in roots])

    def _is_plausible(self, extras: Array, image: Array) -> bool:
        """Whether extrapolated extras keep some of their size, and the weights semidefinite."""
        parts = zip(*map(self.split, (extras, image, self._weights + extras)), strict=True)
        return all(
            (own.diagonal() >= _KEPT * plain.diagonal() - _SLACK * np.abs(M.diagonal())).all()
            and is_definite(M + np.diag(_SLACK * floored(np.abs(M.diagonal()))))
            for own, plain, M in parts
        )

    def _steps(self, size: float, slope: float | None = None) -> Iterator[float]:
        """Iterate, and yield each residual first. With a `slope`, the size moves too."""
        self._mixer.forget()
        self.extras = self._image(size)
        units = None
        while True:
            self.response = self._respond()
            if slope is not None:
                size = Stage(self._size(self.extras), self.response.level, slope).next_size()
            image = self._image(size)
            units = self._units(image) if units is None else units
            yield norm(residual := (image - self.extras) * units)
            proposal = self._mixer.proposal(image, residual)
            # A step against the plain iteration leads to a fixed point that repels it: a saddle.
            is_along = residual.dot((proposal - self.extras) * units) > 0
            if not (is_along and self._is_plausible(proposal, image)):
                self._mixer.forget()
                proposal, units = (self.extras + image) / 2, None  # The mean also ends a cycle.
            self.extras = proposal

    def _level(self, size: float, rtol: float) -> float:
        """The level at this size. Its distance from 1 is good to `rtol`."""
        level = np.nan
        for step, residual in enumerate(_until_stalled(self._steps(size))):
            level, before = self.response.level, level
            # The factor that this size took is the level too, though a rougher one.
            factor = size / self._size(self._joined(self.response.images))
            doubt = max(abs(log(level / before)) if step else 0.0, log(level / factor) ** 2)
            if max(doubt, residual**2) < rtol * abs(log(level)) and residual < rtol**0.5:
                break
        return level

    def stages(self, first: float, rtol: float) -> Iterator[Stage]:
        """Ever better sizes, from at most `first`, for as long as they are asked for."""
        size = min(self._size(self._joined(self.response.images)), first)
        last = None
        slope = 0.0
        for _ in range(_MOST_STAGES):
            level = self._level(size, rtol)
            if last is not None and abs(size / last.size - 1) > _LEAST_SECANT:
                slope = (level / last.level - 1) / (size / last.size - 1)
            # With fixed gains the slope is the fraction. Gains that adapt make it steeper.
            yield (last := Stage(size, level, max(slope, self.response.fraction)))
            if self.response.fraction < _LEAST_FRACTION:
                return
            size = last.next_size()

    def solve_hastily(self) -> None:
        """Find the size roughly, and then move it together with the shape."""
        for stage in self.stages(_STRIDE, _ROUGH):
            if self.response.fraction < _HASTY_FRACTION:
                return
            if 1 / _NEAR < stage.next_size() / stage.size < _NEAR:
                break
        for _ in _until_stalled(self._steps(stage.next_size(), stage.slope)):
            pass

    def solve_carefully(self) -> None:
        """From small extras, with the shape found in full at every size."""
        for stage in self.stages(1.0, 0.0):
            if (
                abs(stage.level - 1) < _RESIDUAL
                or abs(stage.next_size() / stage.size - 1) < _RESIDUAL**0.75
            ):
                return

    def error(self) -> float:
        """About the relative error of the extras. Near the limit, a residual counts for more."""
        image = self._joined(self.response.images)
        residual = norm((image - self.extras) * self._units(image))
        return max(residual, EPS) / self.response.fraction if self.response.coupling else residual

    def solve_plainly(self) -> None:
        """Plain steps, for noise that adds nothing to the cost and so has no size to find."""
        for _ in range(_POLICY_STEPS):
            self.extras = self._joined(self.response.images)
            gains = [x.K for x in self.sides]
            self.response = self._respond()
            pairs = zip(self.sides, gains, strict=True)
            if all(norm(side.K - K) <= _RESIDUAL * norm(K) for side, K in pairs):
                return


def _until_stalled(residuals: Iterator[float]) -> Iterator[float]:
    """The residuals, until they reach rounding or stop falling."""
    best, since = np.inf, 0
    for residual in islice(residuals, _MOST_STEPS):
        yield residual
        best, since = (residual, 0) if residual < best / 2 else (best, since + 1)
        is_rounding = since >= _PATIENCE and residual < 2 * best < _RESIDUAL**0.5
        if not residual > _RESIDUAL or is_rounding or since > _LONG_PATIENCE:
            return
