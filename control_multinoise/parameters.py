"""Parameter: a physical constant that is known only to a tolerance, and expressions of those."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from functools import partial, singledispatch
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from control import ControlArgument, TransferFunction

from ._expressions import scalars
from ._expressions.node import Node, from_steps, labels_of, steps_of
from ._expressions.scalars import Scalar
from ._expressions.substitution import substituted_scalar
from ._expressions.text import text
from ._support import checks
from ._support.warning import callers
from .errors import NotANumber

__all__ = ["Parameter"]


def _scalar(value: Any) -> Scalar | None:
    if isinstance(value, Expression):
        return value._node
    is_number = isinstance(value, (int, float, complex, np.number, np.bool_, Real))
    return checks.number(value, "a number in an expression") if is_number else None


def expression_of(x: Scalar) -> Any:
    """A node as the Parameter or the expression that it stands for; a number as it is."""
    if not isinstance(x, Node):
        return x
    return x.data[0] if x.op == "variable" else object.__new__(Expression)._holding(x)


def _power(base: Scalar, exponent: Scalar) -> Scalar:
    if isinstance(exponent, Node):
        return scalars.function("exp", scalars.product(exponent, scalars.function("log", base)))
    return scalars.power(base, exponent)


_ARITHMETIC: dict[Any, Callable[[Scalar, Scalar], Scalar]] = {
    operator.add: lambda a, b: scalars.total([(1, a), (1, b)]),
    operator.sub: lambda a, b: scalars.total([(1, a), (-1, b)]),
    operator.mul: scalars.product,
    operator.truediv: lambda a, b: scalars.product(a, scalars.power(b, -1.0)),
    operator.pow: _power,
}


@singledispatch
def with_system(other: Any, operation: Any, order: int, expression: Expression) -> Any:
    """Arithmetic with what is no number. The modules that know systems register theirs.

    `order` is 1 if the expression stands on the left, and -1 if on the right.
    """
    return NotImplemented


def _operator(operation: Any, order: int) -> Callable[[Expression, Any], Any]:
    def method(self: Expression, other: Any) -> Any:
        if (x := _scalar(other)) is not None:
            return expression_of(_ARITHMETIC[operation](*(self._node, x)[::order]))
        if operation is operator.pow:
            return NotImplemented
        return with_system(other, operation, order, self)

    return method


def _function(name: str) -> Callable[[Expression], Any]:
    return lambda self: expression_of(scalars.function(name, self._node))


class Expression:
    """A smooth function of Parameters, as arithmetic on them makes it. It is immutable."""

    __slots__ = ("_node",)
    _node: Node

    def __init__(self, steps: Iterable[Any]) -> None:
        self._holding(from_steps(steps))

    def _holding(self, node: Node) -> Expression:
        object.__setattr__(self, "_node", node)
        return self

    @property
    def nominal(self) -> float:
        """The value when every Parameter has its nominal one."""
        return float(self._node.nominal)

    __add__, __radd__ = _operator(operator.add, 1), _operator(operator.add, -1)
    __sub__, __rsub__ = _operator(operator.sub, 1), _operator(operator.sub, -1)
    __mul__, __rmul__ = _operator(operator.mul, 1), _operator(operator.mul, -1)
    __truediv__, __rtruediv__ = _operator(operator.truediv, 1), _operator(operator.truediv, -1)
    __pow__, __rpow__ = _operator(operator.pow, 1), _operator(operator.pow, -1)

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Any:
        return self

    # NumPy's functions call these, on an expression or on an array of them.

    exp, log, sin, cos = map(_function, ("exp", "log", "sin", "cos"))

    def sqrt(self) -> Any:
        return self**0.5

    def tan(self) -> Any:
        return self.sin() / self.cos()

    def sinh(self) -> Any:
        return (self.exp() - (-self).exp()) / 2

    def cosh(self) -> Any:
        return (self.exp() + (-self).exp()) / 2

    def tanh(self) -> Any:
        return 1 - 2 / ((2 * self).exp() + 1)

    def log10(self) -> Any:
        return self.log() / np.log(10)

    def deg2rad(self) -> Any:
        return self * (np.pi / 180)

    radians, conjugate = deg2rad, __pos__

    # What cannot work

    def __float__(self) -> NoReturn:
        raise NotANumber(
            f"{self} is uncertain, so it cannot become a number. Use np.sin and the like in place "
            "of math.sin; mn.ss and mn.tf (or mn.mnss and mn.mntf) in place of ct.ss and ct.tf; "
            "mn.ss(G) * M where a plain system G meets a matrix M of Parameters; mn.ss(..., E=M) "
            "in place of an inverse of M; and a list or dtype=object in place of an array of "
            "floats. Its nominal value is .nominal"
        )

    __int__ = __complex__ = __float__

    def _branch(self, *_: Any) -> NoReturn:
        raise ControlArgument(
            f"{self} stands for a whole range of values, so it has no sign, order or truth value, "
            "and a model must be smooth in it. Decide by its .nominal, or by a Parameter's .range. "
            "For an uncertain delay, write mn.delay in place of ct.pade"
        )

    __lt__ = __le__ = __gt__ = __ge__ = __bool__ = __abs__ = __round__ = _branch

    def _unknown(self, *_: Any) -> NoReturn:
        raise ControlArgument(
            "a Parameter works with + - * / ** and NumPy's sqrt, exp, log, log10, sin, cos, tan, "
            "sinh, cosh and tanh. For another function, make its value the Parameter"
        )

    arcsin = arccos = arctan = arctan2 = arcsinh = arccosh = arctanh = hypot = cbrt = _unknown

    # python-control neither converts an operand that it does not know, nor defers to it. Its
    # isinstance tests, which ask for __class__, are the only chance to explain or to step in.

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        match callers():
            case ("_convert_to_transfer_function", "__truediv__"):
                return TransferFunction
            case ("_clean_part", *_):
                float(self)
            case ("feedback",):
                raise ValueError(
                    f"ct.feedback cannot take the uncertain gain {self} with a plain system, or as "
                    "its first argument: write mn.feedback"
                )
        return type(self)

    def __getattr__(self, name: str) -> Any:
        # H / p: for a divisor with two inputs, python-control gives way to our __rtruediv__.
        if name in ("issiso", "ninputs") and callers()[:1] == ("__truediv__",):
            return 2 if name == "ninputs" else lambda: False
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"a {type(self).__name__} is immutable: make a new one to change {name}"
        )

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def __eq__(self, other: object) -> bool:
        return self._node == other._node if isinstance(other, Expression) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._node)

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return Expression, (steps_of(self._node),)

    def __deepcopy__(self, memo: Any) -> Expression:
        return self

    def __repr__(self) -> str:
        return text(self._node)


def _pair(value: Any, name: str) -> tuple[float, float]:
    """Deviations below and above, from one number or two."""
    array = checks.real_array(value, name)
    if array.size not in (1, 2) or array.ravel()[-1] < 0:
        raise checks.BadValue(
            f"{name} must be one number that is not negative, or a pair such as (-10, 20)"
        )
    return -abs(float(array.flat[0])), float(array.flat[-1])


def _range(nominal: float, range: Any, percent: Any, plusminus: Any) -> tuple[float, float] | None:
    if sum(given is not None for given in (range, percent, plusminus)) > 1:
        raise checks.BadValue("give only one of range, percent and plusminus")
    if percent is not None:
        if not nominal:
            raise checks.BadValue("a percentage of zero is zero: give range= or plusminus=")
        plusminus = np.multiply(_pair(percent, "percent"), abs(nominal)) / 100
    if plusminus is not None:
        range = np.add(nominal, _pair(plusminus, "plusminus"))
    if range is None:
        return None
    low, high = checks.vector(range, "range", 2, "end").tolist()
    if not low <= nominal <= high:
        raise checks.BadValue(
            f"the nominal value {nominal:g} lies outside its range ({low:g}, {high:g}). The range "
            "is (low, high) in the value's own units; for deviations, write plusminus= or percent="
        )
    return low, high


class Parameter(Expression):
    """A physical constant that is known only to lie in a range.

    Write the plant with it as with a number. It works with ``+ - * / **``, with NumPy's functions
    such as `numpy.sqrt`, `numpy.exp`, `numpy.log`, `numpy.sin`, `numpy.cos` and `numpy.tan`, in
    lists and arrays of dtype object, and as a gain on a system. Margins and designs are then about
    that exact plant. Wherever it is used, it is the same unknown. It cannot be changed once it is
    made.

    Give at most one of `range`, `percent` and `plusminus`. With none, the Parameter is held at its
    nominal value, unless `robust_tune` is asked to tune it.

    Parameters
    ----------
    name : str
        The name that printouts show, and by which a system's `at` and `fix` give it a value.
    nominal : float
        The value in the nominal model.
    range : tuple of float, optional
        The lowest and the highest value.
    percent : float or tuple of float, optional
        The range in percent of the nominal value: one number for both sides, or a pair such as
        ``(-10, 20)``.
    plusminus : float or tuple of float, optional
        The range as a deviation from the nominal value: one number for both sides, or a pair.
    variance : float, optional
        The variance, for functions such as `mlqr` that model the Parameter as white noise. By
        default that of a uniform distribution on the range, ``(high - low)**2 / 12``.

    Raises
    ------
    ValueError
        If the range is given in two ways, or does not hold the nominal value.

    See Also
    --------
    ss, tf : Make a system with Parameters.
    UncertainDynamics : Unknown dynamics, in place of an unknown constant.
    NoiseTerm, robust_margin

    Examples
    --------
    >>> m = mn.Parameter("m", 2, percent=25)
    >>> m.range, (10 / m).nominal
    ((1.5, 2.5), 5.0)
    >>> mn.ss(-10 / m, 1 / m).at(m=2.5).A
    array([[-4.]])
    """

    __slots__ = ("_has_own_variance", "name", "nominal", "range", "variance")
    name: str
    nominal: float
    range: tuple[float, float] | None
    variance: float
    _has_own_variance: bool

    def __init__(
        self,
        name: str,
        nominal: float,
        *,
        range: Any = None,
        percent: Any = None,
        plusminus: Any = None,
        variance: float | None = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise ControlArgument(f'a Parameter begins with its name, such as "m", not {name!r}')
        nominal = checks.number(nominal, "nominal")
        ends = _range(nominal, range, percent, plusminus)
        object.__setattr__(self, "_has_own_variance", variance is not None)
        if variance is None:
            variance = 0.0 if ends is None else (ends[1] - ends[0]) * (ends[1] - ends[0]) / 12
        if (variance := checks.number(variance, "variance")) < 0:
            raise checks.BadValue(f"variance must not be negative, but is {variance:g}")
        fields = {"name": str(name), "nominal": nominal, "range": ends, "variance": variance}
        for slot, value in fields.items():
            object.__setattr__(self, slot, value)
        self._holding(scalars.variable(self, nominal))

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        variance = self.variance if self._has_own_variance else None
        return partial(Parameter, range=self.range, variance=variance), (self.name, self.nominal)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        options = f"range={self.range}, variance={self.variance!r}"
        return f"Parameter({self.name!r}, {self.nominal!r}, {options})"


def by_name(parameters: Iterable[Parameter]) -> tuple[Parameter, ...]:
    """The distinct Parameters, sorted by name; an error if two have one name."""
    found: dict[str, Parameter] = {}
    for parameter in parameters:
        if found.setdefault(parameter.name, parameter) != parameter:
            raise checks.BadValue(
                f"two different Parameters have one name: {found[parameter.name]!r} and "
                f"{parameter!r}. Use one of them in both places, or give them different names"
            )
    return tuple(found[name] for name in sorted(found))


def entries(value: Any) -> np.ndarray | None:
    """An argument as an array of objects, if it holds an expression."""
    is_plain = isinstance(value, np.ndarray) and value.dtype != object
    if is_plain or not isinstance(value, (Expression, list, tuple, np.ndarray)):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return (
        array
        if array.dtype == object and any(isinstance(x, Expression) for x in array.flat)
        else None
    )


def nominal_of(value: Any) -> Any:
    """An argument with each expression replaced by its nominal value."""
    if (array := entries(value)) is None:
        return value
    numbers = [x.nominal if isinstance(x, Expression) else x for x in array.flat]
    return np.array(numbers, object).reshape(array.shape)


def with_values(value: Any, values: dict[Parameter, float]) -> Any:
    """An expression, or a matrix of them, with numbers for some of its Parameters."""
    found = np.array(value, object)
    for k, x in enumerate(found.flat):
        if isinstance(x, Expression):
            found.flat[k] = expression_of(substituted_scalar(x._node, values))
    if not found.ndim:
        return found.item()
    return found.astype(float) if entries(found) is None else found


def nodes_of(value: Any, checked: np.ndarray) -> np.ndarray:
    """An argument as nodes and floats, given the checked array of its nominal values."""
    found = checked.astype(object)
    for k, x in enumerate(() if (array := entries(value)) is None else array.flat):
        if isinstance(x, Expression):
            found.flat[k] = x._node
    return found


def parameters_in(nodes: np.ndarray) -> tuple[Parameter, ...]:
    return by_name(labels_of(x for x in nodes.flat if isinstance(x, Node)))
