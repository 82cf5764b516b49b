"""Whether the residuals visibly break what the confidence rests on, and the likely cause.

Each test sums products that have mean zero if all is well, and divides by the root of their own
squares. So noise with heavy tails or a changing size gives no false alarm.
"""

import numpy as np
from scipy.special import chdtri, ndtri

from .._linalg.dense import TINY, Array
from .regression import Fit, lagged, neighbouring, span

# The chance of a false alarm from each of the five tests. Together that is 1 in 2,000, which leaves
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

_WRONG = "so the region may well miss the true plant"
_SENSORS = (
    'sensor noise, which biases the estimate however long the log: use method="instrumental". A '
    "missing state can look the same"
)
_MISSING = (
    "a missing state, such as a slow disturbance, an actuator or a delay: add it, or earlier "
    "inputs, to the states. A nonlinear plant or sensor noise can look the same"
)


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


def _is_uneven(fit: Fit, noise: Array) -> bool:
    """By the ranks of the residuals' sizes and of the steps' leverages."""
    leverages = (fit.basis**2).sum(0)
    sizes = (noise**2).sum(0) / np.maximum(1 - leverages, _HARMFUL)
    if not sizes @ leverages > _UNEVEN * sizes.sum() * leverages.mean():
        return False
    first, second = (
        x.argsort(kind="stable").argsort() - (len(x) - 1) / 2 for x in (sizes, leverages)
    )
    return _score(first * second) > -ndtri(_ALARM)


def _offset(fit: Fit, noise: Array, inflation: float) -> str | None:
    if _is_explained(fit, noise, np.ones_like(noise[:1]), _OFFSET_ALARM, inflation):
        return (
            f"the data have an offset, as around an operating point, {_WRONG}. Pass offset=True to "
            "fit the constant"
        )
    return None


def _with_constant(fit: Fit) -> Fit:
    constant = np.ones_like(fit.basis[:1]) / fit.basis.shape[1] ** 0.5
    return fit._replace(basis=np.vstack((fit.basis, constant)))


def residual_warning(
    fit: Fit, before: Array, follows: np.ndarray, is_centred: bool, needs_even_noise: bool
) -> str | None:
    """What is wrong with a plain fit, if anything shows."""
    noise = _noise(fit)
    if not len(noise):
        return None
    if is_centred:
        fit = _with_constant(fit)
        before = before - before.mean(1, keepdims=True)
    elif found := _offset(fit, noise, 1.0):
        return found
    noise, white = _harmful(fit)
    if not len(noise):
        return None
    echo = _echo(fit, noise, white, follows)
    bar = -ndtri(_ALARM)
    if abs(echo) > bar or _is_explained(fit, noise, lagged(before, follows), _ALARM, 1.0):
        cause = _SENSORS if echo < -bar / 2 else _MISSING
        return f"the residuals are not white, {_WRONG}. The likely cause is {cause}"
    if needs_even_noise and _is_uneven(fit, noise):
        return f'the noise grows with the states or inputs, {_WRONG}. Use method="bootstrap"'
    return None


def instrumental_warning(
    fit: Fit, before: Array, instruments: Array, follows: np.ndarray, is_centred: bool
) -> str | None:
    """The same for a fit with instruments, whose neighbouring residuals may be correlated."""
    noise = _noise(fit)
    if not len(noise):
        return None
    inflation = 1 + 2 * float(np.linalg.norm(neighbouring(fit, follows), 2))
    if not is_centred and (found := _offset(fit, noise, inflation)):
        return found
    if len(noise := _harmful(fit)[0]) and _is_explained(fit, noise, instruments, _ALARM, inflation):
        return (
            "the residuals depend on earlier steps, which white noise in the sensors or the "
            f"process cannot explain, {_WRONG}. The likely cause is a missing state, or filtered "
            "sensors"
        )
    regressors = span(before - before.mean(1, keepdims=True) if is_centred else before)
    explained = np.linalg.svd(regressors @ instruments.T, compute_uv=False)[-1] ** 2
    if explained * fit.spare < _WEAK * (1 - explained) * (len(instruments) - len(regressors) + 1):
        return (
            "the past steps say little about some state, so the instruments are weak and the "
            "region may miss the true plant. Record more, or excite the plant more strongly"
        )
    return None
