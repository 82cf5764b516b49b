"""Random formulas, as functions that take numbers, mpmath numbers and Parameters alike."""

import mpmath
import numpy as np

import control_multinoise as mn

mpmath.mp.dps = 50

PARAMETERS = (
    mn.Parameter("a", 1.5, range=(1, 2.5)),
    mn.Parameter("b", -0.7, percent=30),
    mn.Parameter("c", 0, plusminus=(-0.2, 0.5)),
)


def call(name, x):
    return getattr(mpmath if isinstance(x, mpmath.mpf) else np, name)(x)


# Each is defined everywhere, so a formula is too.
UNARY = [
    lambda x: -x,
    lambda x: 0.3 * x + 1,
    lambda x: x**2,
    lambda x: x**5 / 10,
    lambda x: 1 / (1 + x * x),
    lambda x: (2 + call("cos", x)) ** -3,
    lambda x: (2 + call("sin", x)) ** 1.7,
    lambda x: call("sqrt", 0.5 + x**2),
    lambda x: call("exp", -(x**2)),
    lambda x: call("log", 1.5 + call("sin", x)),
    lambda x: call("tan", call("sin", x)),
]
BINARY = [
    lambda x, y: x + y,
    lambda x, y: x - y,
    lambda x, y: x * y,
    lambda x, y: x / (2 + call("cos", y)),
    lambda x, y: (1.5 + call("cos", x)) ** call("sin", y),
]


def formula(rng, depth=2):
    """A function of the three parameters."""
    if not depth or rng.random() < 0.2:
        k = rng.integers(3)
        return lambda values: values[k]
    first, second = formula(rng, depth - 1), formula(rng, depth - 1)
    if rng.random() < 0.5:
        unary = UNARY[rng.integers(len(UNARY))]
        return lambda values: unary(first(values))
    binary = BINARY[rng.integers(len(BINARY))]
    return lambda values: binary(first(values), second(values))


def matrix(rng, rows, columns, size=1.0):
    """A function that gives a matrix of which about half the entries are formulas."""
    constants = size * rng.standard_normal((rows, columns))
    entries = {place: formula(rng) for place in np.ndindex(rows, columns) if rng.random() < 0.5}

    def at(values):
        found = constants.astype(object)
        for place, entry in entries.items():
            found[place] = found[place] * call("sin", entry(values))
        return found

    return at


def point(rng):
    return [rng.uniform(*parameter.range) for parameter in PARAMETERS]
