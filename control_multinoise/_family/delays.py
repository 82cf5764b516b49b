"""A system with its delays pulled out, and the rational systems that are made from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expressions.node import Node
from .._expressions.scalars import Scalar
from .._expressions.substitution import substituted, substituted_scalar
from .._expressions.varying import Matrix, Varying, block_diagonal, block_matrix, lifted
from .._linalg.dense import TINY, Array, identity, norm, solve_each, split
from .._lti import pade, system_norms
from .._lti.block_structure import ComplexBlock
from .._lti.mu_lower_bound import lower_bound
from ..errors import UnstableError
from .ports import closed_around, kept_positive, pade_model

# A Pade model must hold up to where the gain around the delays has fallen to this. Its order is
# the phase lag there in radians, plus the second number, which leaves an error below 1e-4.
_LOW_GAIN, _SPARE_ORDER = 0.5, 5
# That frequency is looked for on these multiples of the inverse delay, and at the poles.
_LAGS = np.geomspace(1e-2, 1e2, 60)
# This far beside a resonance, where an undamped one has a finite gain.
_BESIDE = 1e-9
# Newton's method needs few steps from a pole of the Pade model, and more from the axis.
_NEWTON_STEPS = 20
# A root is in the right half-plane if its real part is this fraction of the loop's size.
_CLEARLY = 1e-12

NO_ROLL_OFF = (
    "the loop gain around the delay does not fall below 1 at high frequency, but tends to {:.6g}. "
    "Such a loop is not stable, or becomes unstable under the least change of a delay. Give the "
    "controller a filter, as in kd * s / (tau * s + 1)"
)


def nominal_delay(theta: Scalar) -> float:
    return float(theta.nominal) if isinstance(theta, Node) else theta


def _side_by_side(models: Sequence[Matrix]) -> tuple[Matrix, int]:
    """Some systems with one input and one output, as one; and its number of states."""
    pieces = [split(each, len(each) - 1) for each in models]
    A, B, C, D = (block_diagonal([each[k] for each in pieces]) for k in range(4))
    return block_matrix([[A, B], [C, D]]), len(A)


class Delayed(NamedTuple):
    """[A B; C D] with n states, whose first inputs are its first outputs, delayed.

    Each of the `thetas` has so many `copies`, and is about as long as its entry of `sizes`.
    """

    S: Varying
    n: int
    thetas: tuple[Scalar, ...]
    copies: tuple[int, ...]
    sizes: tuple[float, ...]
    guards: tuple[Node, ...] = ()  # Divisors and roots of the model that S may have lost.

    @property
    def channels(self) -> int:
        return sum(self.copies)

    def substituted(self, values: Mapping[Any, Scalar]) -> Delayed:
        thetas = tuple(substituted_scalar(each, values) for each in self.thetas)
        return self._replace(S=lifted(substituted(self.S, values)), thetas=thetas)

    @property
    def gain_at_infinity(self) -> float:
        """That of the nominal loop around the delays, at their worst phases."""
        own = slice(self.n, self.n + self.channels)
        blocks = [ComplexBlock(1, count) for count in self.copies]
        return float(lower_bound(self.S.nominal[None, own, own] + 0j, (), blocks).values[0])

    def order(self) -> int:
        """That of Pade models which are accurate wherever the nominal loop could have a pole."""
        n, longest = self.n, max(*self.sizes, *map(nominal_delay, self.thetas))
        S = self.S.nominal[None, : n + self.channels, : n + self.channels]
        resonances = np.abs(np.linalg.eigvals(S[0, :n, :n]).imag)
        frequencies = np.append(_LAGS / longest, resonances[resonances > 0] * (1 + _BESIDE))
        loops = system_norms.responses(S, n, False, frequencies[None])[1][0]
        gains = np.abs(np.linalg.eigvals(np.nan_to_num(np.abs(loops)))).max(1)
        counts = gains > max(_LOW_GAIN, (1 + self.gain_at_infinity) / 2)
        lag = longest * frequencies[counts].max(initial=0)
        order = int(min(np.ceil(lag) + _SPARE_ORDER, pade.HIGHEST_ORDER))
        # A model ends at 1 or -1. The sign that keeps the algebraic loop regular is the better.
        return order + int((-1) ** order * np.trace(S[0, n:, n:]) > 0)

    def _closed(self, S: Matrix, thetas: Sequence[Scalar], order: int) -> tuple[Varying, int]:
        models = [pade_model(theta, order if theta != 0 else 0) for theta in thetas]
        each = [
            model for model, count in zip(models, self.copies, strict=True) for _ in range(count)
        ]
        other, states = _side_by_side(each)
        own = np.arange(self.channels)
        try:
            return lifted(closed_around(S, self.n, own, own, other, states)), self.n + states
        except np.linalg.LinAlgError:
            raise UnstableError(NO_ROLL_OFF.format(self.gain_at_infinity)) from None

    def approximated(self, order: int) -> tuple[Varying, int]:
        """The system with Pade models, and its number of states. It is no part of a proof."""
        return self._closed(self.S, list(map(kept_positive, self.thetas, self.sizes)), order)

    def shifted(self, order: int) -> tuple[Varying, int]:
        """The same with the models P of the nominal delays, each times ``1 + delta``.

        The first inputs and outputs are those of the deltas. With ``delta = exp(-theta s) / P - 1``
        it is the true system, and with delta = 0 it is rational, and stable if the models are good.
        """
        S, end = self.S, self.n + self.channels
        S = block_matrix([[S[:, :end], S[:, self.n :]]])
        taps = np.eye(self.channels, S.shape[1], self.n)
        S = block_matrix([[S[:end, :]], [taps], [S[end:, :]]])
        return self._closed(S, list(map(nominal_delay, self.thetas)), order)


def unstable_roots(S: Array, n: int, thetas: Array, starts: np.ndarray) -> np.ndarray:
    """Poles in the open right half-plane that Newton's method finds from these starts.

    S is one system whose first inputs and outputs have these delays, or a stack with one for each
    start. Where no such pole is found, the result is NaN.
    """
    size = n + thetas.shape[-1]
    S = S[..., :size, :size]
    lags = np.concatenate((np.zeros((*thetas.shape[:-1], n)), thetas), -1)
    is_state = np.arange(size) < n
    s = starts.astype(complex)
    for _ in range(_NEWTON_STEPS):
        delayed = S * np.exp(-lags * s[:, None])[:, None]
        pencil = identity(size) * np.where(is_state, s[:, None], 1)[:, None] - delayed
        slope = np.diag(is_state) + delayed * lags[..., None, :]
        # An exact root makes the pencil singular, and a start that has run off makes it NaN.
        is_done = ~np.isfinite(np.linalg.slogdet(np.nan_to_num(pencil, posinf=0, neginf=0))[1])
        is_lost = ~np.isfinite(pencil).all((1, 2))
        pencil[is_done | is_lost] = identity(size)
        step = 1 / (np.einsum("pii->p", solve_each(pencil, np.nan_to_num(slope))) + TINY)
        step = np.where(is_lost, np.nan, np.where(is_done, 0, step))
        s = s - step
        if not (np.abs(step) > _CLEARLY * np.abs(s)).any():
            break
    room = 2 * size * np.abs(step) + _CLEARLY * (np.abs(s) + norm(S[..., :n, :n]))
    return np.where(s.real > room, s, np.nan)
