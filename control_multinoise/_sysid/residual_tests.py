"""Whether the residuals are white and independent of the past inputs, as the confidence needs.

Each test sums products that have mean zero if all is well, and takes their variance from the
residuals themselves. So noise with heavy tails or a changing size gives no false alarm.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from .._linalg.dense import TINY, Array, sym
from .arx import Lags
from .regression import (
    Fit,
    centred,
    correlation_error,
    directions,
    history,
    lagged,
    neighbouring,
    span,
)
from .transitions import Transitions

# The chance of a false alarm from each of seven tests. Together that is 1 in 1,400, which leaves
# room for short logs, where the tests' laws hold only roughly.
_ALARM = 1e-4
# Near an integrator, a constant's score has far heavier tails than the normal law (Dickey and
# Fuller), so its test gets this chance.
_OFFSET_ALARM = 5e-6
# A residual counts as noise, not as rounding, if it is this many times its floor.
_ABOVE_ROUNDING = 1e3
# Noise is harmful if, were it all in the sensors, its bias would be this fraction of the error.
_HARMFUL = 0.01
# Noise that grows with the signals matters once it makes the estimate's variance this many times
# larger than it seems.
_UNEVEN = 1.3
# Instruments are weak below this first-stage F, the usual rule of Staiger and Stock.
_WEAK = 10.0
# The past inputs are tested in windows of so many steps beyond the model's own, and the past
# outputs of an ARX model in these. A window takes at most this fraction of the degrees of freedom,
# and so many regressors: more would take long, and add little power.
_INPUT_WINDOWS, _OUTPUT_WINDOWS, _WIDEST, _MOST_REGRESSORS = (2, 5, 12, 32), (1, 3, 8), 1 / 3, 64
# A missing lag spreads its effect over many steps, so the inputs are also filtered with these time
# constants, in steps. Each gives one regressor, and so a more powerful test than a window.
_INPUT_LAGS = np.array([2, 5, 12])


class Fault(Enum):
    OFFSET = auto()
    SENSOR_NOISE = auto()  # The residuals reverse, as sensor noise makes them do.
    DYNAMICS = auto()  # They depend on the past in another way.
    UNEVEN_NOISE = auto()
    WEAK_INSTRUMENTS = auto()
    FEEDTHROUGH = auto()


class Past(NamedTuple):
    """The outputs and inputs of the whole log, and which of its steps a fit has kept."""

    signals: Array
    follows: np.ndarray
    kept: np.ndarray
    lags: Lags

    def inputs(self, spare: int, newest: int = 0) -> list[Array]:
        """Sets of the inputs that are at least so old: windows, and the outputs of some lags."""
        m, depth = self.lags.inputs, self.lags.depth
        if not m:
            return []
        most = int(min(_WIDEST * spare, _MOST_REGRESSORS) / m)
        sizes = sorted({min(size, most) for size in _INPUT_WINDOWS} - {0})
        inputs, window = self.signals[-m:], []
        filtered = np.zeros((len(_INPUT_LAGS), m, int(self.kept.sum())))
        for age in range(depth + max(_INPUT_WINDOWS) + 1):
            if age >= newest:
                filtered += np.exp(-age / _INPUT_LAGS)[:, None, None] * inputs[:, self.kept]
                window += [inputs[:, self.kept]] if age <= depth + most else []
            inputs = lagged(inputs, self.follows)
        return [np.vstack(window[: depth + size + 1 - newest]) for size in sizes] + list(filtered)

    def both(self) -> list[Array]:
        """Those of all the signals. For a model of the states, one step more has all there is."""
        sizes = _OUTPUT_WINDOWS if self.lags.depth else (1,)
        past = history(self.signals, self.follows, self.lags.order - 1 + max(sizes))[..., self.kept]
        return [np.vstack(list(past[: self.lags.order + size])) for size in sizes]


def _above(fit: Fit, measure: Array, least: float) -> tuple[Array, Array]:
    """The residuals that have at least this measure, as orthonormal rows; and the map to those."""
    turn, values, rows = np.linalg.svd(measure @ fit.residuals, full_matrices=False)
    kept = values > least
    return rows[kept], (turn[:, kept] / values[kept]).T @ measure


def _noise(fit: Fit) -> Array:
    """The residuals that are more than the rounding of the arithmetic."""
    return _above(fit, np.diag(1 / np.where(fit.floor > 0, fit.floor, 1)), _ABOVE_ROUNDING)[0]


def _harmful(fit: Fit) -> tuple[Array, Array]:
    """Those that could bias the estimate by part of its error. The digits of a file cannot."""
    return _above(fit, fit.right[:, : len(fit.left)] * fit.spare**0.5, _HARMFUL)


def _is_explained(fit: Fit, noise: Array, rows: Array, chance: float, inflation: float) -> bool:
    """Whether some more regressors explain the noise."""
    if not len(more := span(rows, fit.basis)):
        return False
    squares = (noise @ more.T) ** 2 / (noise**2 @ (more**2).T + TINY)
    total = squares.sum() * fit.spare / noise.shape[1] / inflation
    return bool(total > chdtri(squares.size, chance))


def _score(products: Array) -> float:
    return float(products.sum() / np.sqrt((products**2).sum() + TINY))


def _echo(fit: Fit, noise: Array, white: Array, follows: np.ndarray) -> float:
    """How much each residual repeats the last one, as A passes it on. Sensor noise reverses it."""
    n = len(fit.left)
    left, _, right = np.linalg.svd(white @ fit.estimate[:, :n] @ fit.residuals @ noise.T)
    earlier = left @ right @ lagged(noise, follows)
    earlier -= earlier @ fit.basis.T @ fit.basis
    # A fit takes the slow part out of the residuals, so neighbours differ a little even so.
    # About half of that is undone by the states' own dependence on the earlier noise.
    taken = np.vdot(fit.basis, lagged(fit.basis, follows)) * np.trace(left @ right) / 2
    return (
        _score((noise * earlier).sum(0) + taken / noise.shape[1] ** 2)
        * (fit.spare / noise.shape[1]) ** 0.5
    )


def _ranks(values: Array) -> Array:
    """Along the last axis, with mean zero."""
    return values.argsort(kind="stable").argsort() - (values.shape[-1] - 1) / 2


def _persists(noise: Array, follows: np.ndarray) -> bool:
    """Whether neighbours are alike in rank. A few large residuals hide that from a sum."""
    ranks = _ranks(noise)
    return _score((ranks * lagged(ranks, follows)).sum(0)) > -ndtri(_ALARM)


def _is_uneven(fit: Fit, noise: Array) -> bool:
    """By the ranks of the residuals' sizes and of the steps' leverages."""
    leverages = (fit.basis**2).sum(0)
    sizes = (noise**2).sum(0) / np.maximum(1 - leverages, _HARMFUL)
    if not sizes @ leverages > _UNEVEN * sizes.sum() * leverages.mean():
        return False
    return _score(_ranks(sizes) * _ranks(leverages)) > -ndtri(_ALARM)


def _has_offset(fit: Fit, noise: Array, inflation: float) -> bool:
    return _is_explained(fit, noise, np.ones_like(noise[:1]), _OFFSET_ALARM, inflation)


def _with_constant(fit: Fit) -> Fit:
    constant = np.ones_like(fit.basis[:1]) / fit.basis.shape[1] ** 0.5
    return fit._replace(basis=np.vstack((fit.basis, constant)))


def fault(
    fit: Fit, past: Past, follows: np.ndarray, is_centred: bool, needs_even_noise: bool
) -> Fault | None:
    """What is wrong with a plain fit, if anything shows."""
    noise = _noise(fit)
    if not len(noise):
        return None
    if is_centred:
        fit = _with_constant(fit)
    elif _has_offset(fit, noise, 1.0):
        return Fault.OFFSET
    noise, white = _harmful(fit)
    if not len(noise):
        return None
    echo, bar = _echo(fit, noise, white, follows), -ndtri(_ALARM)
    windows = past.both()
    if (
        abs(echo) > bar
        or _persists(noise, follows)
        or any(_is_explained(fit, noise, rows, _ALARM / len(windows), 1.0) for rows in windows)
        or _depends_on(fit, noise, fit.basis, past.inputs(fit.spare), follows)
    ):
        return Fault.SENSOR_NOISE if echo < -bar / 2 else Fault.DYNAMICS
    return Fault.UNEVEN_NOISE if needs_even_noise and _is_uneven(fit, noise) else None


def _depends_on(
    fit: Fit, noise: Array, regressors: Array, sets: list[Array], follows: np.ndarray
) -> bool:
    """Sargan's test with each set as further instruments, for residuals that neighbours share.

    Sensor noise makes neighbours cancel, and a slow signal then shows a far smaller fault.
    """
    # In the eigenvectors of both correlations between neighbours, the products are uncorrelated.
    shared, turn = np.linalg.eigh(sym(noise @ lagged(noise, follows).T))
    noise, shared, doubt = turn.T @ noise, shared.clip(-0.5, 0.5), correlation_error(follows.size)
    projection = np.linalg.solve(fit.basis @ regressors.T, fit.basis)
    for rows in map(span, sets):
        # Less what the estimate's own error would add to their products with the residuals.
        if not len(more := directions(rows - rows @ regressors.T @ projection)):
            continue
        overlap, turn = np.linalg.eigh(sym(more @ lagged(more, follows).T))
        products = noise @ (more := turn.T @ more).T
        # Noise may be larger where the signals are. What they explain is no such noise.
        sizes = np.maximum((noise - products @ more) ** 2 @ (more**2).mean(0), 1 / fit.spare)
        variances = sizes[:, None] * (1 + doubt + 2 * np.outer(shared, overlap))
        if (products**2 / variances).sum() > chdtri(products.size, _ALARM / len(sets)):
            return True
    return False


def instrumental_fault(
    fit: Fit, data: Transitions, past: Past, instruments: Array, is_centred: bool
) -> Fault | None:
    """The same for a fit with instruments, whose neighbouring residuals may be correlated."""
    noise = _noise(fit)
    if not len(noise):
        return None
    inflation = 1 + 2 * float(np.linalg.norm(neighbouring(fit, data.follows), 2))
    if not is_centred and _has_offset(fit, noise, inflation):
        return Fault.OFFSET
    regressors = span(centred(data.before) if is_centred else data.before)
    if len(noise := _harmful(fit)[0]):
        # Under feedback the present input holds the sensors' noise, so it is no instrument.
        windows = [centred(x) if is_centred else x for x in past.inputs(fit.spare, newest=1)]
        if _is_explained(fit, noise, instruments, _ALARM, inflation) or _depends_on(
            fit, noise, regressors, windows, data.follows
        ):
            return Fault.DYNAMICS
    explained = np.linalg.svd(regressors @ instruments.T, compute_uv=False)[-1] ** 2
    if explained * fit.spare < _WEAK * (1 - explained) * (len(instruments) - len(regressors) + 1):
        return Fault.WEAK_INSTRUMENTS
    return None
