"""The numerator and the denominator of a scalar formula, with the cancellations of its bindings."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.signal import ss2tf

from ..._expressions.varying import lifted
from ..._linalg import rational
from ..._linalg.graphs import upstream
from .formula import Coefficients, Formula, plus, times, trimmed
from .improper import Realization

Factor = tuple[bytes, Coefficients]


class Ratio(NamedTuple):
    """Each factor of the denominator comes with the identity of the block whose poles it has."""

    numerator: Coefficients
    factors: tuple[Factor, ...] = ()

    @property
    def denominator(self) -> Coefficients:
        return _multiplied((1.0,), self.factors)


def _multiplied(start: Coefficients, factors: Sequence[Factor]) -> Coefficients:
    return reduce(times, (each for _, each in factors), start)


def _without(factors: Sequence[Factor], others: Sequence[Factor]) -> tuple[Factor, ...]:
    left = list(factors)
    for each in others:
        if each in left:
            left.remove(each)
    return tuple(left)


def _product(ratios: Sequence[Ratio], gain: float = 1.0) -> Ratio:
    numerator = reduce(times, (each.numerator for each in ratios), trimmed([gain]))
    return Ratio(numerator, tuple(factor for each in ratios for factor in each.factors))


def ratio_of(formula: Formula, realized: Callable[[Formula], Realization]) -> Ratio:
    """`realized` serves the parts that are systems or hold matrices. They must be certain."""
    is_opaque = formula.op in ("system", "entries") or not all(x.is_scalar for x in formula.args)
    if is_opaque:
        numerator, denominator = entry_of(realized(formula), 0, 0)
        return Ratio(numerator, ((formula.identity, denominator),))
    parts = [ratio_of(arg, realized) for arg in formula.args]
    match formula.op:
        case "polynomial":
            return Ratio(formula.data)
        case "product":
            return _product(parts, formula.data)
        case "sum":
            common: tuple[Factor, ...] = ()
            for each in parts:
                common += _without(each.factors, common)
            terms = [_multiplied(x.numerator, _without(common, x.factors)) for x in parts]
            return Ratio(plus(terms), common)
        case "quotient":
            above = _product(parts[::2])
            below = parts[1]
            if not below.numerator:
                raise ZeroDivisionError("division by a transfer function that is zero")
            numerator = _multiplied(above.numerator, _without(below.factors, above.factors))
            own = formula.identity, below.numerator
            return Ratio(numerator, (*_without(above.factors, below.factors), own))
    return Ratio(parts[0].numerator, ((formula.identity, parts[0].denominator),))


def substituted_ratio(
    ratio: Ratio, above: Coefficients, below: Coefficients
) -> tuple[Coefficients, Coefficients]:
    """The numerator and the denominator after s has been replaced by above / below."""
    degree = max(len(ratio.numerator), len(ratio.denominator)) - 1

    def substituted(coefficients: Coefficients) -> Coefficients:
        by_power = enumerate(coefficients[::-1])
        return plus(
            [reduce(times, [above] * k + [below] * (degree - k), (x,)) for k, x in by_power]
        )

    return substituted(ratio.numerator), substituted(ratio.denominator)


def connected_states(system: Realization, links: Callable[..., np.ndarray]) -> np.ndarray:
    """The states on a path from an input to an output. `links` gives a matrix's pattern."""
    A, B, C = map(links, system[:3])
    return np.flatnonzero(upstream(A, np.any(C, 0)) & upstream(A.T, np.any(B, 1)))


def entry_of(system: Realization, row: int, column: int) -> tuple[Coefficients, Coefficients]:
    """The numerator and the denominator of one entry of the nominal system."""
    outputs, inputs = (np.eye(size) for size in system.shape)
    A, B, C = (lifted(M).nominal for M in system[:3])
    entry = Realization(A, B, C, [lifted(D).nominal for D in system.D])
    entry = entry.between(outputs[[row]], inputs[:, [column]])
    if system.shape != (1, 1):
        entry = entry.only(connected_states(entry, lambda M: M != 0))
    direct = np.ravel(entry.D[::-1])
    if entry.n > rational.MOST_STATES:
        (numerator,), denominator = ss2tf(*entry[:3], 0)
    else:
        numerators, denominator = rational.transfer_function(*map(rational.rational, entry[:3]))
        numerator = np.ravel(numerators)
        direct = rational.rational(direct)
    numerator = np.polyadd(numerator, np.convolve(direct, denominator))
    return trimmed([float(x) for x in numerator]), tuple(map(float, denominator))
