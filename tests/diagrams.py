"""Random block diagrams. Each can be spelled in many ways, and evaluated on plain numbers."""

import control as ct
import numpy as np
import scipy.signal

import control_multinoise as mn

PARAMETERS = {
    "a": mn.Parameter("a", 1.5, range=(1, 2.5)),
    "b": mn.Parameter("b", 0.7, percent=30),
    "c": mn.Parameter("c", 2, percent=10),
}


def point(rng):
    return {name: rng.uniform(*each.range) for name, each in PARAMETERS.items()}


def choice(rng, options):
    return options[rng.integers(len(options))]


def variable(module, dt):
    return module.tf("s") if dt == 0 else module.tf([1, 0], 1, dt)


class Block:
    """A proper fraction. Its poles may be unstable, or at the origin."""

    def __init__(self, rng, dt):
        order, self.dt = rng.integers(1, 3), dt
        names = [None, None, *PARAMETERS] if rng.random() < 0.7 else [None]

        def coefficients(count):
            return [(rng.uniform(0.3, 2), choice(rng, names)) for _ in range(count)]

        self.num, self.den = coefficients(rng.integers(1, order + 2)), coefficients(order + 1)
        self.den[-1] = (self.den[-1][0] * choice(rng, [1, 1, -1]), self.den[-1][1])

    def polynomials(self, values):
        return [[x * values.get(name, 1) for x, name in each] for each in (self.num, self.den)]

    def numbers(self, values):
        return ct.ss(*scipy.signal.tf2ss(*self.polynomials(values)), self.dt)

    def spelled(self, rng):
        num, den = self.polynomials(PARAMETERS)
        is_plain = not any(name for _, name in self.num + self.den)

        def formula(s):
            top, bottom = (
                sum(x * s ** (len(each) - 1 - k) for k, x in enumerate(each[:-1])) + each[-1]
                for each in (num, den)
            )
            return top / bottom

        ways = [
            lambda: mn.tf(num, den, self.dt),
            lambda: formula(variable(mn, self.dt)),
            lambda: mn.mntf(num, den, self.dt),
            lambda: mn.ss(mn.tf(num, den, dt=self.dt)),
            lambda: mn.tf(mn.mntf(num, den, self.dt)),
        ]
        if is_plain:
            ways += [lambda: ct.tf(num, den, self.dt), lambda: self.numbers({})] * 2
        return choice(rng, ways)()


class Matrix:
    """Two blocks side by side, between two constant matrices."""

    def __init__(self, rng, dt):
        self.blocks = Block(rng, dt), Block(rng, dt)
        self.left, self.right = rng.uniform(-1, 1, (2, 2, 2))

    def numbers(self, values):
        return self.left * ct.append(*(x.numbers(values) for x in self.blocks)) * self.right

    def spelled(self, rng):
        first, second = (each.spelled(rng) for each in self.blocks)
        if rng.random() < 0.5:
            return self.left * mn.append(first, second) * self.right
        return mn.series(self.right, mn.tf([[first, 0], [0, second]]), self.left)


def is_ours(system):
    return isinstance(system, (mn.MultNoiseStateSpace, mn.MultNoiseTransferFunction))


def on_the_left(system, other):
    """A plain system may stand on the left of one of ours that is of its own kind."""
    is_tf = isinstance(system, ct.TransferFunction)
    if is_ours(system) or (is_ours(other) and isinstance(other, ct.TransferFunction) == is_tf):
        return system
    return mn.tf(system) if is_tf else mn.ss(system)


def times(left, right):
    return on_the_left(left, right) * right


def by_names(first, second):
    size = first.ninputs
    names = [[f"{x}[{k}]" for k in range(size)] for x in "eyv"]
    first = mn.series(first, name="first", inputs=names[0], outputs=names[1])
    second = mn.series(second, name="second", inputs=names[1], outputs=names[2])
    error = ct.summing_junction(["r", "-v"], "e", dimension=size)
    return mn.interconnect([first, second, error], inputs="r", outputs="y")


SPELLINGS = {
    "series": [times, lambda a, b: mn.series(b, a)],
    "sum": [lambda a, b: on_the_left(a, b) + b, mn.parallel, lambda a, b: mn.series(a) - -mn.tf(b)],
    "loop": [
        mn.feedback,
        by_names,
        lambda a, b: ct.feedback(mn.series(a), b),
        lambda a, b: mn.series(a) / (np.eye(a.ninputs) + times(b, a)),
        lambda a, b: times((np.eye(a.ninputs) + times(a, b)) ** -1, a),
    ],
    "complementary": [
        lambda a, b: mn.feedback(times(a, b), 1),
        lambda a, b: (L := times(a, b)) / (np.eye(a.ninputs) + L),
        lambda a, b: times(a, b) / (times(a, b) + np.eye(a.ninputs)),
        lambda a, b: (L := times(a, b)) * (1 / (np.eye(a.ninputs) + L)),
        lambda a, b: np.eye(a.ninputs) - mn.feedback(1, times(a, b)),
    ],
    "sensitivity": [
        lambda a, b: mn.feedback(1, times(a, b)),
        lambda a, b: 1 / (np.eye(a.ninputs) + times(a, b)),
        lambda a, b: (np.eye(a.ninputs) + times(a, b)) ** -1,
    ],
}
ON_NUMBERS = {
    "series": lambda a, b: a * b,
    "sum": lambda a, b: a + b,
    "loop": ct.feedback,
    "complementary": lambda a, b: ct.feedback(a * b, np.eye(a.ninputs)),
    "sensitivity": lambda a, b: ct.feedback(np.eye(a.ninputs), a * b),
}


class Diagram:
    def __init__(self, rng, dt, leaf, depth):
        self.kind = choice(rng, list(SPELLINGS))
        self.parts = [
            Diagram(rng, dt, leaf, depth - 1) if depth and rng.random() < 0.6 else leaf(rng, dt)
            for _ in range(2)
        ]

    def numbers(self, values):
        """By python-control, in state space, so that every block keeps its poles."""
        return ON_NUMBERS[self.kind](*(each.numbers(values) for each in self.parts))

    def spelled(self, rng):
        return choice(rng, SPELLINGS[self.kind])(*(each.spelled(rng) for each in self.parts))
