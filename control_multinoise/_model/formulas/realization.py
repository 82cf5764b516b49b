"""From a formula to a state-space system, in which each typed block has its states once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from control import TransferFunction
from numpy.linalg import LinAlgError

from ..._expressions.varying import Matrix, lifted, of_entries, pattern
from ..._family.delays import NO_ROLL_OFF
from ..._linalg.delta_operator import step_of
from ..._linalg.dense import TINY, Array, split
from ...errors import BadValue, Improper, UnstableError
from ..blocks import Block, delays
from ..uncertain_model import UncertainModel, assembled, require_defined
from . import arithmetic, plain_realization
from .coefficients import connected_states, entry_of, ratio_of
from .formula import (
    Formula,
    chain,
    factors_of,
    is_by_entries,
    origins_in,
    polynomial,
    rows_of,
    tidied,
    unit,
)
from .improper import Realization, closed, identity, series
from .signal_flow import Graph

# A response that is this much smaller than the terms of its sum is what is left of a difference.
_CANCELLED = 1e-7


def _nominal(system: Realization) -> list[Array]:
    return [lifted(M).nominal for M in (*system[:3], *system.D)]


def _degree(formula: Formula) -> int:
    """That of a formula which is a polynomial, if no terms cancel."""
    if formula.op == "polynomial":
        return len(formula.data) - 1
    degrees = [_degree(arg) for arg in formula.args]
    return sum(degrees) if formula.op == "product" else max(degrees)


def _as_a_loop(quotient: Formula) -> Formula | None:
    """1 / (p q + r) as the loop of r around 1 / (p q), in which each factor stands once."""
    left, divisor, right = quotient.args
    is_bare = left.value == right.value == unit().value
    if not (is_bare and divisor.op == "sum" and divisor.is_polynomial):
        return None
    *rest, top = sorted(divisor.args, key=_degree)
    if not rest or _degree(rest[-1]) == _degree(top):
        return None
    backward = Formula("sum", rest, None, (1, 1))
    return arithmetic.feedback(arithmetic.inverse(top), backward, -1)


def _in_parallel(quotient: Formula) -> Formula | None:
    """x y / (x + y) as 1 / (1 / x + 1 / y), in which each impedance stands once."""
    left, divisor, right = quotient.args
    if divisor.op != "sum" or len(divisor.args) != 2 or quotient.systems:
        return None
    gain, rest = factors_of(tidied(chain(1.0, [left, right])))
    if not all(each.is_scalar for each in (quotient, *rest)):
        return None
    for term in divisor.args:
        if not term.has_states:
            return None
        for factor in factors_of(term)[1]:
            twin = next((each for each in rest if each.identity == factor.identity), None)
            if twin is None and factor.has_states:
                return None
            rest.remove(twin) if twin else rest.append(arithmetic.inverse(factor))
        gain /= factors_of(term)[0]
    admittance = Formula("sum", list(map(arithmetic.inverse, divisor.args)), None, (1, 1))
    return chain(gain, [*rest, arithmetic.inverse(admittance)])


class Realizer:
    """It realizes formulas in one time base, from the matrices of their `systems`.

    If it `is_checked`, it warns of a realization that rounding has spoiled. If it `is_opened`, the
    matrices have the hidden inputs and outputs of their dynamic blocks and delays.
    """

    def __init__(
        self,
        systems: Sequence[Formula],
        matrices: Sequence[Matrix],
        dt: Any,
        is_checked: bool,
        *,
        is_opened: bool = False,
    ) -> None:
        self._is_opened = is_opened
        self._is_checked = is_checked
        self._matrices = {x.origin or x.value: M for x, M in zip(systems, matrices, strict=True)}
        self._dt = dt
        self._discrete = bool(dt)
        self._known: dict[bytes, Realization] = {}

    @staticmethod
    def nominal(formula: Formula, dt: Any) -> Realizer:
        """One for a formula that is certain."""
        matrices = [each.data.nominal for each in formula.systems]
        return Realizer(formula.systems, matrices, dt, False)

    def __call__(self, formula: Formula) -> Realization:
        if formula.identity not in self._known:
            self._known[formula.identity] = self._realized(formula)
        return self._known[formula.identity]

    def _realized(self, formula: Formula) -> Realization:
        match formula.op:
            case "polynomial":
                entries = (np.array([[x]], object) for x in formula.data[::-1])
                return Realization.of_polynomial(list(map(of_entries, entries)))
            case "system":
                # A graph makes matrices of its own, which are certain.
                M = self._matrices.get(formula.origin or formula.value, formula.data.nominal)
                model = formula.data if self._is_opened else formula.data.visible
                A, B, C, D = split(M, model.with_ports.n)
                return Realization(A, B, C, [D], model.blocks)
            case "product":
                return self._product(formula.data, formula.args, formula.shape)
            case "quotient":
                return self._quotient(formula)
            case "entries":
                return self._entries(formula)
            case "minimal":
                return self._minimal(formula.args[0])
            case "sealed":
                return self(formula.args[0])
            case "sum":
                return self._graph([[formula.args]])
        return self._graph([[[entry] for entry in row] for row in rows_of(formula)])

    def _speed(self, system: Realization) -> float:
        """The mean logarithm of the sizes of its poles; or of its zeros, if it is improper."""
        A, _, _, *D = _nominal(system)
        roots = np.linalg.eigvals(A) if system.is_proper else np.roots(np.ravel(D[::-1]))
        return (
            float(np.log(np.abs(roots - step_of(self._discrete)) + TINY).mean())
            if roots.size
            else -np.inf
        )

    def _cascade(self, factors: Sequence[Formula]) -> tuple[Realization, float]:
        """Scalar factors in series, with the slowest zeros on the slowest poles; and its error.

        A slow zero on a fast pole would leave its gain to a cancellation.
        """
        systems = sorted(map(self, factors), key=self._speed)
        zeros = [each for each in systems if not each.is_proper]
        total = identity(1)
        has_zeros = bool(zeros)
        for each in systems:
            if each.is_proper:
                total = series(each, total)
                while zeros and (longer := series(zeros[0], total)).is_proper:
                    total = longer
                    zeros = zeros[1:]
        for each in zeros:
            total = series(each, total)
        return total, self._error(total, systems) if has_zeros and total.is_proper else 0.0

    def _error(self, total: Realization, factors: Sequence[Realization]) -> float:
        nominal = list(map(_nominal, factors))
        roots = [np.linalg.eigvals(A) for A, *_ in nominal]
        roots += [np.roots(np.ravel(D[::-1])) for _, _, _, *D in nominal]
        points = plain_realization.probes(np.concatenate(roots), self._discrete)
        s = points[:, None, None]
        true = size = np.ones((len(points), 1, 1))
        for A, B, C, *D in nominal:
            states = np.linalg.solve(s * np.eye(len(A)) - A, B + 0j)
            direct = np.polyval(np.ravel(D[::-1]), s)
            true = true * (C @ states + direct)
            size = size * (np.abs(C) @ np.abs(states) + np.abs(direct))
        # A factor such as G - G.nominal is zero, and has no relative error.
        floor = _CANCELLED * size.ravel()
        return plain_realization.response_error(_nominal(total), points, true, floor)

    def _product_with_blocks(self, gain: float, factors: Sequence[Formula]) -> Realization:
        """Scalar factors, with the blocks last: no derivative can be moved through one."""
        total = self._product(gain, [each for each in factors if not each.has_blocks], (1, 1))
        waiting = [self(each) for each in factors if each.has_blocks]
        while waiting:
            trials = [series(each, total) for each in waiting]
            best = min(range(len(trials)), key=lambda k: len(trials[k].D))
            total = trials[best]
            del waiting[best]
        return total

    def _product(
        self, gain: float, factors: Sequence[Formula], shape: tuple[int, int]
    ) -> Realization:
        """State-space systems keep their typed order where they can, as noise does not commute."""
        has_blocks = self._is_opened and any(each.has_blocks for each in factors)
        if has_blocks and all(each.is_scalar for each in factors):
            return self._product_with_blocks(gain, factors)

        def commutes(factor: Formula) -> bool:
            return factor.is_scalar and not any(x.has_states for x in factor.systems)

        stages: list[tuple[Realization, float]] = []
        for is_run, group in groupby(factors[::-1], commutes):
            run = list(group)
            stages += [self._cascade(run)] if is_run else [(self(x), 0.0) for x in run]
        error = max((error for _, error in stages), default=0.0)
        may_commute = all(x.is_scalar and not any(y.data.own for y in x.systems) for x in factors)
        if error > plain_realization.ACCURATE and may_commute and len(stages) > 1:
            merged = self._cascade(factors[::-1])
            stages, error = ([merged], merged[1]) if merged[1] < error else (stages, error)
        if self._is_checked:
            plain_realization.warn_of_inaccuracy(error)
        rows = shape[1] if factors else shape[0]
        total = Realization.of_polynomial([gain * np.eye(rows, shape[1])])
        for stage, _ in stages:
            total = series(stage, total)
        return total

    def _graph(self, rows: Sequence[Sequence[Sequence[Formula]]]) -> Realization:
        """A block matrix, each of whose blocks is a sum of some terms."""
        graph = Graph()
        inputs = [graph.signal(terms[0].shape[1]) for terms in rows[0]]
        outputs = [graph.signal(row[0][0].shape[0]) for row in rows]
        for target, row in zip(outputs, rows, strict=True):
            for source, terms in zip(inputs, row, strict=True):
                for term in terms:
                    graph.add(source, target, term)
        graph.share()
        # The system so far has every signal as an output.
        I = np.eye(sum(graph.sizes))
        taps = np.split(I, np.cumsum(graph.sizes)[:-1])
        total = Realization.of_polynomial([np.vstack([taps[k] for k in inputs]).T])
        for source, target, gain, factors in graph.in_order():
            path = self._product(gain, factors, (graph.sizes[target], graph.sizes[source]))
            path = path.between(taps[target].T, taps[source])
            total = series(path.plus_identity(), total)
        return total.between(np.vstack([taps[k] for k in outputs]), np.eye(total.shape[1]))

    def _quotient(self, formula: Formula) -> Realization:
        if simpler := _as_a_loop(formula) or _in_parallel(formula):
            return self(simpler)
        left, divisor, right = formula.args
        terms = divisor.args if divisor.op == "sum" else [divisor]
        none = chain(0.0, (), formula.shape)
        system = self._graph([[[none], [left]], [[arithmetic.negated(right)], terms]])
        try:
            return closed(system, divisor.shape[0])
        except LinAlgError:
            if system.blocks:
                raise BadValue(
                    "a delay or an UncertainDynamics has no inverse, so it cannot be a factor of a "
                    "divisor. For a loop, write 1 / (1 + L) or mn.feedback"
                ) from None
            if any(delays(each.data.blocks) for each in formula.systems) and divisor.op == "sum":
                raise UnstableError(NO_ROLL_OFF.format(1)) from None
            is_certain = not any(each.data.terms for each in formula.systems)
            is_strictly_proper = not any(pattern(D[-1:, -1:]).any() for D in system.D)
            if not (is_strictly_proper and divisor.is_scalar and formula.is_scalar):
                raise BadValue(
                    "the divisor has no inverse in state space, since its gain at infinite "
                    "frequency is singular at the nominal values. If it is 1 + L, the loop is not "
                    "well posed; for several inputs and outputs, write np.eye(n) + L. If it is a "
                    "plant with several inputs, write its inverse out, entry by entry"
                ) from None
            if not is_certain:
                raise BadValue(
                    "an uncertain state-space system with D = 0 has no inverse here: write it as a "
                    "transfer function, from its coefficients or in s"
                ) from None
        ratio = ratio_of(formula, self)
        return self(arithmetic.fraction(polynomial(ratio.numerator), polynomial(ratio.denominator)))

    def _entries(self, formula: Formula) -> Realization:
        """As in a transfer matrix, an entry has only its own poles. But a loop keeps them all."""
        (whole,) = formula.args
        rows, columns = formula.data
        outputs, inputs = (np.eye(size) for size in whole.shape)
        system = self(whole).between(outputs[list(rows)], inputs[:, list(columns)])
        if any(map(arithmetic.is_loop, whole.parts())):
            return system
        return system.only(connected_states(system, pattern))

    def _minimal(self, matrix: Formula) -> Realization:
        if not (typed := self(matrix)).is_proper or not typed.n:
            return typed
        H = TransferFunction(*self.polynomials(matrix), self._dt)
        A, B, C, D = plain_realization.accurate_matrices(H, lambda: _nominal(typed))
        return typed if len(A) >= typed.n else Realization(A, B, C, [D])

    def polynomials(self, formula: Formula) -> tuple[list[list[Array]], list[list[Array]]]:
        """The numerators and the denominators of a formula that is certain."""
        formula = formula.args[0] if formula.op == "minimal" else formula
        if formula.is_scalar or is_by_entries(formula):
            rows = [[formula]] if formula.is_scalar else rows_of(formula)
            ratios = [[ratio_of(entry, self) for entry in row] for row in rows]
            pairs = [[(each.numerator, each.denominator) for each in row] for row in ratios]
        else:
            outputs, inputs = map(range, formula.shape)
            pairs = [[entry_of(self(formula), i, j) for j in inputs] for i in outputs]
        numerators = [[np.array(top or [0.0], float) for top, _ in row] for row in pairs]
        return numerators, [[np.array(bottom, float) for _, bottom in row] for row in pairs]


def model_of_formula(formula: Formula, dt: Any, *, is_checked: bool = True) -> UncertainModel:
    """The model of a formula's realization, or the error `Improper`."""
    models, hidden = [each.data for each in formula.systems], list[Block]()

    def realized(*matrices: Matrix, is_opened: bool = False) -> tuple[Matrix, int]:
        is_loud = is_checked and not is_opened
        system = Realizer(formula.systems, matrices, dt, is_loud, is_opened=is_opened)(formula)
        if not system.is_proper:
            raise Improper
        hidden[:] = system.blocks
        return system.matrix(), system.n

    model = assembled(realized, [each.visible for each in models], formula.parameters)
    require_defined(model)
    if not formula.has_blocks:
        return model
    operands = [each.with_ports for each in models]
    opened = assembled(partial(realized, is_opened=True), operands, formula.parameters)
    return model.opened_as(opened, hidden)


def ambiguous_poles(formula: Formula, dt: Any) -> np.ndarray:
    """Poles that are not stable, and that were cancelled on a guess.

    In ``S * G`` the G may be the one inside S. But if S is a controller with a model of the plant,
    as a Smith predictor is, there are two. The model has no Parameters, and is not the whole of L.
    """
    found = [np.empty(0)]
    for loop in formula.parts():
        if loop.op != "quotient" or not loop.data:
            continue
        bound = [each for end in loop.args[::2] for each in factors_of(end)[1] if each.has_states]
        terms = ([x for x in factors_of(term)[1] if x.has_states] for term in loop.args[1].args)
        if sorted(x.identity for x in bound) in (sorted(x.identity for x in y) for y in terms):
            continue
        for each in (x for x in bound if not origins_in(x).isdisjoint(loop.data)):
            poles = np.linalg.eigvals(Realizer.nominal(each, dt)(each).A)
            found.append(poles[np.abs(poles) >= 1 if dt else poles.real >= 0])
    return np.concatenate(found)
