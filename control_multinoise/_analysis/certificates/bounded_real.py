"""The parameter-dependent bounded real lemma, and its H2 counterpart, on one small cell.

Scale the outputs so that the bound is 1, and let the system be stable on the cell. Its H-infinity
norm is below 1 if x'Px grows by less than ``|u|^2 - |y|^2``. Its squared H2 norm is below the trace
of ``B'PB + D'D`` if, without input, x'Px falls by more than ``|y|^2``.

P(d) is the Taylor polynomial of the solution for a slightly larger output. That surplus pays for
what the polynomial misses. How P is found is no part of the proof.
"""

from collections.abc import Callable
from math import comb
from typing import NamedTuple

import numpy as np

from ..._expressions.monomials import affordable_order
from ..._expressions.taylor_models import Taylor, constant, space
from ..._family.input_output import BalancedSystem
from ..._linalg.delta_operator import step_of
from ..._linalg.dense import (
    HUGE,
    TINY,
    Array,
    adjoint,
    choleskys,
    identity,
    norms,
    solve_each,
    split,
    sym,
    transpose,
    whiteners,
)
from ..._lti import system_norms
from ..._meansquare.lyapunov import batch_solver
from ..branch_and_bound.budget import BATCH_NUMBERS, CALL, MOST_NUMBERS
from ..branch_and_bound.certificate import Cells, Verdicts
from .bernstein import ceiling

# The surplus takes this fraction of the room below the bound. For H-infinity, more would bring the
# Riccati equation's branch point so near that the series converges slowly.
_H2_FRACTION, _HINF_FRACTION = 0.8, 0.3
# The surplus is cheap on states that the input hardly reaches, but is at most this many times that
# on the others, since they may be reached elsewhere in the cell.
_UNEVEN = 1e3
# A second try leaves this many times the surplus that the first one used up.
_SPARE = 1.5
# A test takes about this many products of the highest degree, and this many calls for each degree.
_PRODUCTS, _CALLS = 6, 400


class _Trial(NamedTuple):
    """At each centre: the storage, the surplus, the worst input ``u = K x``, and the gain."""

    P: Array
    surplus: Array
    K: Array
    gain: Array


class _Findings(NamedTuple):
    """A cell is proved if its `excess` is negative. The scores are each term's part in that."""

    trial: _Trial
    excess: Array
    branching_scores: Array
    tests: int


def _supply(S: Taylor, P: Taylor, T: Taylor, discrete: bool) -> Taylor:
    """The form (change of x'Px) + |y|^2 - |u|^2 in v, for (x, u) = T v. It is not symmetrized."""
    n = P.remainder.shape[-1]
    ST = S.times(T)
    step, x = ST.part(np.s_[:n]), T.part(np.s_[:n])
    middle = x.scaled(2.0).plus(step) if discrete else x.scaled(2.0)
    left = step.stacked(ST.part(np.s_[n:]), T.part(np.s_[n:]))
    right = P.times(middle).stacked(ST.part(np.s_[n:]), T.part(np.s_[n:]).scaled(-1.0))
    return left.transposed().times(right)


def _neighbours(S: Taylor) -> Array:
    """About the systems at one face of each cell for each term, in one stack."""
    faces = S.coefficients[0] + S.coefficients[1 : 1 + S.space.terms]
    return faces.reshape(-1, *faces.shape[2:])


def _evened(reach: Array) -> Array:
    """The inverse of a covariance of the states, within `_UNEVEN`."""
    n = reach.shape[-1]
    size = np.nan_to_num(norms(reach))[:, None, None] + TINY
    white = np.nan_to_num(whiteners(reach / size + identity(n) / _UNEVEN))
    return transpose(white) @ white


class _StorageFunction:
    """What the two certificates share. `level` gives the bound, which may rise."""

    name = "branch-and-bound"
    sharpness = 1.0
    has_input: bool  # Whether the inequality is one in (x, u), and not in x alone.

    def _examined(self, S: Taylor) -> _Findings:
        raise NotImplementedError

    def __init__(self, balanced: BalancedSystem, level: Callable[[], float]) -> None:
        self.family, self.n, self.level = balanced.block.family, balanced.n, level
        size, terms = self.family.states, self.family.terms
        self.order = affordable_order(terms)
        pairs = comb(2 * terms + self.order + 1, self.order + 1)
        self._each: float = (_PRODUCTS * pairs + 1000) * (2 * size**3 + 40 * size**2 + 1000)
        self._each += self.family.work[1] if pairs * size**2 <= MOST_NUMBERS else np.inf
        self._overhead = _CALLS * CALL * self.order + self.family.work[0]
        self.batch = max(1, BATCH_NUMBERS // (comb(terms + self.order + 1, terms) * size**2))

    def cost(self, cells: Cells) -> float:
        return cells.expected_tests * self._each + self._overhead

    def test(self, cells: Cells) -> Verdicts:
        centres, radii = cells.centres_and_radii()
        n = self.n
        model = self.family.taylor(centres, radii)
        scale = np.where(
            np.arange(self.family.states) < n, 1, np.nextafter(1 / self.level(), np.inf)
        )
        S = model.arithmetic(self.order + 1).scaled(scale[:, None])
        trial, excess, branching_scores, tests = self._examined(S)
        if model.remainder_scores is not None:
            spoiled = np.fmin(model.remainder * norms(trial.P) / norms(trial.surplus), HUGE)
            branching_scores = (
                branching_scores
                + (self.order + 1) * np.nan_to_num(spoiled)[:, None] * model.remainder_scores
            )
        # Where the centre has no storage, the branching score says nothing.
        is_lost = (
            ~(trial.gain < 1)
            | ~(branching_scores.max(1) > 0)
            | ~np.isfinite(branching_scores).all(1)
        )
        axis = np.where(is_lost, radii.argmax(1), branching_scores.argmax(1))
        failed = np.flatnonzero(~(excess < 0))
        suspects = centres[failed[np.argsort(-trial.gain[failed])]]
        work = tests * self._each + self._overhead
        return Verdicts.of(cells, failed, axis[failed], work, suspects)

    def _form(self, S: Array, P: Array) -> Array:
        """`_supply` for one system in each cell, and T = I."""
        n = self.n
        size = S.shape[-1]
        form = (
            2
            * transpose(S[:, :n])
            @ P
            @ (identity(n, size) + step_of(self.family.discrete) / 2 * S[:, :n])
        )
        return sym(form) + transpose(S[:, n:]) @ S[:, n:] - np.diag(np.arange(size) >= n)

    def _series(self, S: Taylor, trial: _Trial) -> tuple[Taylor, Taylor]:
        """P, and the T that makes `_supply` nearly minus the identity, degree by degree."""
        n = self.n
        discrete = self.family.discrete
        centre = S.coefficients[0]
        start = np.zeros_like(centre) + identity(centre.shape[-1])
        start[:, n:, :n] = trial.K
        P = constant(S.space, trial.P)
        T = constant(S.space, start[..., : None if self.has_input else n])
        A_delta, B, _, _ = split(centre @ start, n)
        solve = batch_solver(np.nan_to_num(A_delta), discrete)
        held = -self._form(centre, trial.P)[:, n:, n:]
        for degree in range(1, self.order + 1):
            own = slice(*S.space.starts[degree : degree + 2])
            lower = space(S.space.terms, degree)
            form = _supply(S.cut(lower), P.cut(lower), T.cut(lower), discrete)
            known = sym(form.coefficients[own])
            P.coefficients[own] = found = solve(-known[..., :n, :n])
            if self.has_input:
                cross = known[..., n:, :n] + transpose(B) @ found @ (
                    identity(n) + step_of(discrete) * A_delta
                )
                T.coefficients[own, :, n:, :n] = solve_each(held, cross)
        white = np.zeros_like(centre)
        white[:, :n, :n], white[:, n:, n:] = map(transpose, map(whiteners, (trial.surplus, held)))
        size = T.remainder.shape[-1]
        P.coefficients[:] = sym(P.coefficients)
        return P, T._replace(coefficients=T.coefficients @ white[:, :size, :size])


class BoundedRealLemma(_StorageFunction):
    """The parameter-dependent bounded real lemma, which bounds the H-infinity norm."""

    has_input = True

    def _examined(self, S: Taylor) -> _Findings:
        trial = self._trial(S)
        excess, branching_scores = ceiling(
            _supply(S, *self._series(S, trial), self.family.discrete)
        )
        return _Findings(trial, excess, branching_scores, len(excess))

    def _trial(self, S: Taylor) -> _Trial:
        n = self.n
        discrete = self.family.discrete
        centre = S.coefficients[0]
        peaks, where = system_norms.peaks(centre, n, discrete)
        frequencies = np.column_stack((system_norms.grid(centre, n, discrete), where))
        X, G = system_norms.responses(centre, n, discrete, frequencies)
        room = np.sqrt(np.abs(1 - system_norms.largest(G) ** 2) + TINY)[..., None, None]
        others = system_norms.responses(
            _neighbours(S), n, discrete, np.tile(frequencies, (S.space.terms, 1))
        )[0]
        X, others = X / room, others.reshape(-1, *X.shape) / room
        surplus = _evened((X @ adjoint(X) + (others @ adjoint(others)).mean(0)).real.sum(1))
        use = system_norms.largest(adjoint(X) @ surplus[:, None] @ X).max(1) + 1 / HUGE
        surplus *= _HINF_FRACTION / use[:, None, None]
        more = np.nan_to_num(transpose(choleskys(surplus))) @ identity(n, centre.shape[-1])
        P = system_norms.storages(np.concatenate((centre, more), 1), n, discrete)
        form = self._form(centre, P)
        return _Trial(P, surplus, -solve_each(form[:, n:, n:], form[:, n:, :n]), peaks)


class H2Lyapunov(_StorageFunction):
    """A parameter-dependent observability Gramian, which bounds the H2 norm."""

    has_input = False

    def _examined(self, S: Taylor) -> _Findings:
        def tested(S: Taylor, trial: _Trial) -> tuple[Array, Array, Array]:
            P, T = self._series(S, trial)
            decay, branching_scores = ceiling(_supply(S, P, T, self.family.discrete))
            squared_norm, more = self._squared_norm(S, P)
            return (
                decay,
                np.maximum(decay, squared_norm - 1),
                np.where(decay[:, None] < 0, more, branching_scores),
            )

        trial = self._trial(S, np.ones(len(S.remainder)))
        decay, excess, branching_scores = tested(S, trial)
        # Where the surplus was more than enough, it may be what took the bound past 1.
        fractions = np.maximum(_SPARE * (1 + decay), 1 / _UNEVEN)
        if (again := np.flatnonzero((excess >= 0) & (fractions < 1) & (trial.gain < 1))).size:
            some = Taylor(S.space, S.coefficients[:, again], S.remainder[again])
            _, excess[again], branching_scores[again] = tested(
                some, self._trial(some, fractions[again])
            )
        return _Findings(trial, excess, branching_scores, len(excess) + len(again))

    def _trial(self, S: Taylor, fractions: Array) -> _Trial:
        n = self.n
        discrete = self.family.discrete
        centre = S.coefficients[0]
        Y = system_norms.gramians(centre, n, discrete)
        squared_norm, gradients = system_norms.squared_h2_norms(centre, n, discrete, Y)
        jacobian = (S.coefficients[1 : 1 + S.space.terms] * gradients).sum((2, 3))
        room = np.fmax(
            1 - squared_norm - np.abs(jacobian).sum(0), np.abs(1 - squared_norm) / _UNEVEN
        )
        others = system_norms.stable_part(_neighbours(S), n, discrete)[0]
        Y = system_norms.gramians(others, n, discrete).reshape(-1, *Y.shape).mean(0) + Y
        surplus = _evened(Y := Y / 2)
        surplus *= (_H2_FRACTION * fractions * room / ((surplus * Y).sum((1, 2)) + 1 / HUGE))[
            :, None, None
        ]
        A_delta, B, C, _ = split(centre, n)
        P = batch_solver(A_delta, discrete)(-(transpose(C) @ C + surplus)[None])[0]
        return _Trial(P, surplus, 0 * transpose(B), squared_norm)

    def _squared_norm(self, S: Taylor, P: Taylor) -> tuple[Array, Array]:
        """The bound on the squared H2 norm, and each term's part in it."""
        B, D = (S.part(rows, np.s_[self.n :]) for rows in (np.s_[: self.n], np.s_[self.n :]))
        left = B
        right = P.times(B)
        if self.family.discrete:
            left, right = left.stacked(D), right.stacked(D)
        return ceiling(left.transposed().times(right).trace())
