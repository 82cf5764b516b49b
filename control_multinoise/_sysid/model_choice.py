"""Fitting a log with a diagnosis, and the least order and the dead time that explain it."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from .._linalg.dense import TINY
from ..errors import BadValue
from . import regression, residual_tests
from .arx import Lags, run_ages
from .causality import causality
from .regression import Fit
from .residual_tests import Fault
from .transitions import Transitions

# "auto" tries these orders. A long log from a noisy sensor needs the high ones.
_ORDERS = *range(1, 11), 12, 15, 20, 25, 30
# It tries up to this much more delay. A model needs so many steps for each of its regressors, and a
# delay may cost at most this fraction of the steps.
_MOST_DELAY, _STEPS_A_REGRESSOR, _LOST_STEPS = 30, 4, 0.25
# A sample of delay adds states but no coefficient, so it has only this price in the criterion.
_PRICE_OF_DELAY = 0.5
# For each order, so many models are tested, if their criterion is this near the best. Beyond that,
# Kass and Raftery call the evidence against a model strong.
_TRIED, _PLAUSIBLE = 4, 6.0
# Residuals below this fraction of the outputs are rounding, which says nothing about a model.
_NO_NOISE = 1e-10


class Diagnosed(NamedTuple):
    """A fit, the steps that it rests on, and what is visibly wrong with it."""

    fit: Fit
    data: Transitions
    fault: Fault | None


def _require_steps(lags: Lags, steps: int, least: int) -> None:
    if steps < least:
        raise BadValue(
            f"too little data: a model of {lags.nstates} states and {lags.inputs} inputs, and its "
            f"error, need at least {least} steps, but there are {steps}"
            + f" that have {lags.depth} unbroken steps before them"
            * (lags.depth > 0)
        )


def diagnosed(data: Transitions, lags: Lags, method: str, offset: bool, spare: int) -> Diagnosed:
    """The residuals must have so many `spare` degrees of freedom."""
    names, n = lags.names(data.names, of_regressors=True), lags.outputs
    has_instruments = method == "instrumental"
    kept = run_ages(data.follows) >= lags.depth + has_instruments
    least = lags.width * (regression.LAGS + 1 if has_instruments else 1) + offset + spare
    _require_steps(lags, int(kept.sum()), least)
    own = lags.regression(data, kept)
    signals = regression.centred(data.before) if offset else data.before
    past = residual_tests.Past(signals, data.follows, kept, lags)
    if not has_instruments:
        fit = regression.fitted(own.before, own.after, names, offset)
        fault = residual_tests.fault(fit, past, own.follows, offset, method == "analytic")
        return Diagnosed(fit, own, fault)
    instruments = regression.instruments_of(data.before, n, data.follows, offset)
    fit = regression.fitted(own.before, own.after, names, offset, instruments)
    fault = residual_tests.instrumental_fault(fit, own, past, instruments, offset)
    return Diagnosed(regression.widened_for_neighbours(fit, own.follows), own, fault)


def _best_inputs(data: Transitions, least: Lags) -> list[Lags]:
    """The best few delays and input orders by Schwarz's criterion, on the steps that all can use.

    An input that is held for long has lags that the log cannot tell apart, and each that is left
    out makes the region smaller. `least` has the least delay, and the highest input order.
    """
    if not least.inputs:
        return [least]
    ages = run_ages(data.follows)
    deepest = np.quantile(ages[ages >= least.depth], _LOST_STEPS)
    more = int(min(_MOST_DELAY, deepest - least.depth))
    kept = ages >= least.depth + more
    past = regression.history(data.before, data.follows, least.depth + more)[..., kept]
    rows = regression.centred(np.vstack((*past, data.after[:, kept])))
    # The triangular factor has the same inner products as the data, in far fewer numbers.
    R, p, steps = np.array(np.linalg.qr(rows.T, mode="r")), least.outputs, int(kept.sum())
    floor = _NO_NOISE * np.linalg.norm(R[:, -p:], axis=0) + TINY

    def deviance(lags: Lags) -> float:
        columns = [age * len(data.before) + k for age, k in lags.regressors()]
        errors = np.diagonal(np.linalg.qr(R[:, [*columns, *range(-p, 0)]], mode="r"))[-p:]
        return float(2 * steps * np.log(abs(errors) + floor).sum() + _PRICE_OF_DELAY * lags.delay)

    orders = [each for each in _ORDERS if each <= least.order]
    pairs = product(orders, range(least.delay, least.delay + more + 1))
    every = (least._replace(input_order=k, delay=delay) for k, delay in pairs)
    fits = [(deviance(lags), p * lags.width, lags) for lags in every]
    ranked = sorted((value + np.log(steps) * count, lags) for value, count, lags in fits)[:_TRIED]
    found = [lags for value, lags in ranked if value < ranked[0][0] + _PLAUSIBLE]
    # Schwarz's may leave out what a long log's tests still see, so Akaike's choice comes last.
    generous = min((value + 2 * count, lags) for value, count, lags in fits)[1]
    return list(dict.fromkeys([*found, generous]))


def _candidates(data: Transitions, least: Lags) -> Iterator[list[Lags]]:
    # Under feedback, a past output can stand in for an input. To leave the input out would claim
    # that it has no effect, where the log says nothing.
    ages, may_leave_out = run_ages(data.follows), not causality(data).is_mostly_feedback
    for order in _ORDERS:
        lags = least._replace(order=order, input_order=order)
        if (ages >= lags.depth).sum() < _STEPS_A_REGRESSOR * lags.width + lags.outputs:
            return
        yield _best_inputs(data, lags) if may_leave_out else [lags]


def _passes(data: Transitions, lags: Lags, offset: bool) -> bool:
    """With a constant, and also as it will be fitted. A higher order is no remedy for an offset."""
    faults = (diagnosed(data, lags, "bootstrap", x, lags.outputs).fault for x in {True, offset})
    return all(fault in (None, Fault.OFFSET) for fault in faults)


def least_order(data: Transitions, least: Lags, offset: bool) -> Lags:
    """The first whose residuals pass the tests; or else the highest that can be fitted."""
    found = least
    for candidates in _candidates(data, least):
        with suppress(BadValue):
            for lags in candidates:
                if _passes(data, lags, offset):
                    return lags
            found = candidates[0]
    return found
