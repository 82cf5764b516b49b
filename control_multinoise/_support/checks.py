"""From input as people type it to checked float64 arrays, or to a message that names the cause."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from control import ControlArgument, ControlDimension, InputOutputSystem
from scipy import sparse

from .._linalg.dense import TINY, Array, gram_root, is_definite, is_finite, sym
from ..errors import BadValue, NotANumber

MAX_DIMENSION = 2000
MAX_ENTRIES = 2**27
_SHOWN_NAMES = 20
# NumPy turns a range into a list first, at 40 bytes a number.
_LONGEST_RANGE = 10**7

# Relative to the diagonal: far above the rounding of a computed M' D M, far below a typing error.
_ROUNDING = 1e-10
# In a shorter type, this many of its own roundings; but never more than a percent.
_ROUNDINGS, _COARSEST = 100, 0.01


def refuse_oversize(shape: tuple[int, ...], name: str) -> None:
    """Raise if a matrix is past the size limit; call it before the matrix is copied."""
    if len(shape) == 2 and max(shape) > MAX_DIMENSION:
        raise BadValue(
            f"{name} is too large: it has shape {shape}, and the size limit is "
            f"{MAX_DIMENSION} states and {MAX_DIMENSION} inputs"
        )


def refuse_oversize_stack(terms: int, entries_each: int) -> None:
    """Raise if so many dense directions would pass the size limit."""
    if terms * entries_each > MAX_ENTRIES:
        raise BadValue(
            f"noise is too large: {terms} dense directions of {entries_each} entries each pass "
            f"the size limit of {MAX_ENTRIES} entries in all"
        )


def _culprit(array: np.ndarray) -> str:
    """What is no number in an array."""
    strangers = (
        x for x in array.flat if not (isinstance(x, Real) or getattr(x, "is_number", False))
    )
    kind = type(next(strangers, array.flat[0]))
    if kind.__module__.startswith("sympy"):
        return (
            "SymPy symbols. Write each symbol as an mn.Parameter; for a matrix M that SymPy has "
            "derived, sympy.lambdify(symbols, M.tolist())(*parameters) puts them in"
        )
    return kind.__name__.rstrip("_")


def real_array(value: Any, name: str, *, limited: bool = False) -> Array:
    """A finite float64 copy of `value`, of any shape. `limited` applies the size limit."""
    if type(value) is not np.ndarray:
        if value is None or isinstance(value, (str, bytes, dict, InputOutputSystem)):
            kind = "None" if value is None else f"a {type(value).__name__}"
            raise ControlArgument(f"{name} must be a number or an array of numbers, not {kind}")
        if isinstance(value, range) and value[_LONGEST_RANGE:]:
            raise BadValue(f"{name} is too long: the size limit of a range is {_LONGEST_RANGE:,}")
        if sparse.issparse(value):
            if limited or np.prod(value.shape, dtype=float) > MAX_ENTRIES:
                refuse_oversize(value.shape, name)
            value = value.toarray()
        if np.ma.is_masked(value):
            raise BadValue(f"{name} has masked entries")
        try:
            value = np.asarray(value)
        except ValueError:
            raise ControlDimension(f"{name} has rows of different lengths") from None
    if limited:
        refuse_oversize(value.shape, name)
    if value.dtype.kind == "c":
        if value.imag.any():
            raise BadValue(f"{name} has complex entries; it must be real")
        value = value.real
    try:
        if value.dtype.kind not in "fiubO":
            raise TypeError
        array = value.astype(float, order="C")
    except NotANumber:
        raise ControlArgument(
            f"{name} must hold numbers, not Parameters: those belong in the system's matrices"
        ) from None
    except OverflowError:
        raise BadValue(f"{name} is past the range of floating point") from None
    except (TypeError, ValueError):
        raise ControlArgument(f"{name} must hold real numbers, not {_culprit(value)}") from None
    if not is_finite(array):
        raise BadValue(f"{name} must be finite, but it has NaN or inf in it")
    return array


def fitted_shape(
    shape: tuple[int, ...], name: str, rows: int | None, columns: int | None
) -> tuple[int, int]:
    """The 2-D reading of `shape` that fits; None leaves a dimension free."""
    size = shape[0] if shape else 1
    readings: list[Any] = [shape] if len(shape) > 1 else [(size, 1), (1, size)]
    for reading in readings:
        if len(reading) == 2 and rows in (None, reading[0]) and columns in (None, reading[1]):
            return reading
    wanted = ", ".join("any" if count is None else str(count) for count in (rows, columns))
    raise ControlDimension(f"{name} must have shape ({wanted}), but has shape {shape or (1, 1)}")


def matrix(value: Any, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    """A matrix of the given shape. A scalar or a 1-D array is read in the way that fits."""
    array = real_array(value, name, limited=True)
    if array.shape == (rows, columns):
        return array
    return array.reshape(fitted_shape(array.shape, name, rows, columns))


def refuse_whole_design(value: Any) -> None:
    """Raise if what should be a gain is the whole result of a design."""
    is_lqr = isinstance(value, tuple) and [getattr(x, "ndim", 0) for x in value] == [2, 2, 1]
    if is_lqr or hasattr(value, "K"):
        advice = "pass its .K" if hasattr(value, "K") else "unpack it, as in K, S, E = ct.lqr(...)"
        raise ControlArgument(f"K must be the gain alone, not a design's whole result: {advice}")


def gain(value: Any, inputs: int, states: int) -> Array:
    """A state gain K. One that is too wide was probably designed with integrators."""
    refuse_whole_design(value)
    try:
        return matrix(value, "K", inputs, states)
    except ControlDimension as error:
        if np.size(value) <= inputs * states or np.ndim(value) > 2:
            raise
        raise ControlDimension(
            f"{error}. If it has integrators, pass the same integral_action= as for the design"
        ) from None


def state(value: Any, name: str, states: int) -> Array:
    """A state vector. A scalar stands for that value in every state, and None for zero."""
    x = real_array(0 if value is None else value, name)
    return np.full(states, x) if x.ndim == 0 else vector(x, name, states, "state")


def square(value: Any, name: str) -> Array:
    """A square matrix of any size."""
    array = real_array(value, name, limited=True)
    size = array.shape[0] if array.ndim > 1 else 1
    if array.ndim == 1 and array.size != 1:
        raise ControlDimension(f"{name} must be square, shape (n, n), but has shape {array.shape}")
    return array.reshape(fitted_shape(array.shape, name, size, size))


def rounding_of(value: Any) -> float:
    """How far rounding may have moved a matrix, going by the precision in which it came."""
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    if getattr(dtype, "kind", None) not in ("f", "c"):
        return _ROUNDING
    return max(_ROUNDING, min(_ROUNDINGS * float(np.finfo(dtype).eps), _COARSEST))


def symmetric(value: Any, name: str, size: int) -> Array:
    """A symmetric matrix. A scalar stands for that multiple of the identity."""
    array = real_array(value, name, limited=True)
    if array.ndim == 0:
        return array * np.eye(size)
    if array.shape != (size, size):
        array = array.reshape(fitted_shape(array.shape, name, size, size))
    if not np.count_nonzero(array != array.T):
        return array
    root = np.sqrt(np.abs(array.diagonal()))
    # Each entry against its own row and column, so that the units of the states do not matter.
    scale = np.maximum(np.outer(root, root), np.abs(array))
    scale = np.where(np.outer(root, root) > 0, scale, np.abs(array).max())
    excess = np.abs(array - array.T) - rounding_of(value) * scale
    if excess.max() > 0:
        i, j = divmod(int(excess.argmax()), size)
        raise BadValue(
            f"{name} must be symmetric, but {name}[{i}, {j}] = {array[i, j]:.12g} "
            f"and {name}[{j}, {i}] = {array[j, i]:.12g}"
        )
    return sym(array)


def is_semidefinite(X: Array, rounding: float) -> bool:
    """Whether a symmetric matrix is positive semidefinite to rounding, whatever its units."""
    diagonal = X.diagonal()
    # A diagonal entry that should be zero may come out of a cancellation as -1e-17.
    floor = np.where(diagonal > 0, 0, 1e-4 * rounding * max(diagonal.max(), 0))
    return is_definite(X + np.diag(rounding * np.abs(diagonal) + floor + TINY))


def covariance(value: Any, name: str, size: int) -> Array:
    """A symmetric, positive semidefinite matrix."""
    found = symmetric(value, name, size)
    if size and not is_semidefinite(found, rounding_of(value)):
        lowest = np.linalg.eigvalsh(found)[0]
        raise BadValue(f"{name} must be positive semidefinite, but has the eigenvalue {lowest:.3g}")
    return found if rounding_of(value) == _ROUNDING else (root := gram_root(found)) @ root.T


def vector(value: Any, name: str, size: int, what: str = "term") -> Array:
    """A 1-D array with one number for each `what`; a row or a column is taken too."""
    array = real_array(value, name)
    if array.size != size or array.squeeze().ndim > 1:
        raise ControlDimension(
            f"{name} must have one number for each {what}, shape ({size},), "
            f"but has shape {array.shape}"
        )
    return array.ravel()


def per_term(value: Any, name: str, names: Sequence[str]) -> Array:
    """One number for each term. In a dict by name, a term that is left out gets zero."""
    if not isinstance(value, Mapping):
        return vector(value, name, len(names))
    found = dict.fromkeys(names, 0.0)
    for key, each in value.items():
        if str(key) not in found:
            known = ", ".join(names[:_SHOWN_NAMES]) or "none"
            raise BadValue(f"{name} has the name {str(key)!r}, but the system's terms are: {known}")
        found[str(key)] = number(each, f"{name}[{str(key)!r}]")
    return np.array(list(found.values()))


def number(value: Any, name: str) -> float:
    """One finite real number."""
    if type(value) is float and abs(value) < np.inf:
        return value
    array = real_array(value, name)
    if array.size != 1:
        raise ControlDimension(f"{name} must be one number, but has shape {array.shape}")
    return float(array.item())


def fraction(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    value = number(value, name)
    if not 0 < value < 1:
        raise BadValue(f"{name} must lie strictly between 0 and 1, but is {value:g}")
    return value


def count(value: Any, name: str, least: int, most: float) -> int:
    """A whole number within limits. A float such as 1e4 is taken too."""
    whole = number(value, name)
    if whole > most:
        raise BadValue(f"{name} is {whole:g}, past the size limit of {most:,}")
    if whole != int(whole) or whole < least:
        raise BadValue(f"{name} must be a whole number of at least {least}, but is {whole:g}")
    return int(whole)


def flag(value: Any, name: str) -> bool:
    """True or False. A string such as "no" is refused, since Python would read it as true."""
    if isinstance(value, (bool, int, np.bool_, np.integer)) and value in (0, 1):
        return bool(value)
    raise BadValue(f"{name} must be True or False, not {value!r}")


def optional_flag(value: Any, name: str) -> bool | None:
    """True, False, or None for a choice that is left to us."""
    return None if value is None else flag(value, name)


def choice(value: Any, name: str, options: Collection[str | None]) -> Any:
    """One of the options."""
    if (value is None or isinstance(value, str)) and value in options:
        return value
    raise BadValue(f"unknown {name} {value!r}; choose from {', '.join(map(repr, options))}")


def timebase(dt: Any) -> Any:
    """A python-control time base: None, True, 0 or a sampling period."""
    if dt is None or isinstance(dt, (bool, np.bool_)):
        return None if dt is None else (True if dt else 0)
    period = number(dt, "dt")
    if period < 0:
        raise BadValue(f"dt must be 0 (continuous), True or a positive period, but is {period:g}")
    return dt if type(dt) is int else period


def is_discrete(dt: Any) -> bool:
    """Whether a time base is discrete here: everything but dt=0 is, None included."""
    return dt is None or bool(dt != 0)
