"""ARX models: each output is a combination of past outputs and inputs, plus white noise.

    y[t+1] = A_0 y[t] + A_1 y[t-1] + ... + B_0 u[t-delay] + B_1 u[t-delay-1] + ...

The states are the outputs from y[t] back, and then the inputs from u[t-1] back. Only the first rows
of [A B] are estimated: the others shift the past along. A model of measured states has order 1.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.dense import Array
from .regression import history
from .transitions import Transitions


class Lags(NamedTuple):
    """Which past values a model reads."""

    outputs: int
    inputs: int
    order: int = 1  # The number of matrices A_k,
    input_order: int = 1  # and that of B_k.
    delay: int = 0

    @property
    def depth(self) -> int:
        """How many earlier steps each step needs."""
        return max(self.order - 1, self._oldest_input)

    @property
    def _oldest_input(self) -> int:
        return self.delay + self.input_order - 1 if self.inputs else 0

    @property
    def nstates(self) -> int:
        return self.outputs * self.order + self.inputs * self._oldest_input

    @property
    def width(self) -> int:
        """The number of regressors."""
        return self.order * self.outputs + self.input_order * self.inputs

    def _signals(self) -> list[tuple[int, int]]:
        """For each entry of (x, u): how many steps old it is, and its row of (y, u)."""
        p, m = self.outputs, self.inputs
        past = [(age, k) for age in range(self.order) for k in range(p)]
        ages = *range(1, self._oldest_input + 1), 0
        return past + [(age, p + k) for age in ages for k in range(m)]

    def regressors(self) -> list[tuple[int, int]]:
        """The age of each in steps, and its row of (y, u)."""
        return [(age, k) for age, k in self._signals() if k < self.outputs or age >= self.delay]

    def names(self, signals: list[str], *, of_regressors: bool = False) -> list[str]:
        """Those of (x, u), given those of (y, u)."""
        chosen = self.regressors() if of_regressors else self._signals()
        return [signals[k] + f"(t-{age})" * (age > 0) for age, k in chosen]

    def selection(self) -> Array:
        """The matrix that takes (x, u) to the regressors."""
        places = {signal: k for k, signal in enumerate(self._signals())}
        return np.eye(len(places))[[places[signal] for signal in self.regressors()]]

    def at_rest(self) -> Array:
        """The matrix that takes constant (y, u) to (x, u)."""
        return np.eye(self.outputs + self.inputs)[[k for _, k in self._signals()]]

    def matrix(self, estimate: Array) -> Array:
        """[A B], given the coefficients of the regressors."""
        places = {signal: k for k, signal in enumerate(self._signals())}
        newer = [places[age - 1, k] for age, k in self._signals()[self.outputs : self.nstates]]
        return np.vstack((estimate @ self.selection(), np.eye(len(places))[newer]))

    def regression(self, data: Transitions, kept: np.ndarray) -> Transitions:
        """The `kept` steps, which must have their `depth` of history, with the regressors."""
        if not self.depth:
            before = data.before[:, kept]
        else:
            ages, rows = np.transpose(self.regressors())
            before = history(data.before, data.follows, self.depth)[ages, rows][:, kept]
        follows = (data.follows & np.roll(kept, 1))[kept]
        return data._replace(before=before, after=data.after[:, kept], follows=follows)


def run_ages(follows: np.ndarray) -> np.ndarray:
    """How many steps of its own run lie before each step."""
    steps = np.arange(len(follows))
    return steps - np.maximum.accumulate(np.where(follows, 0, steps))


def controller_matrices(G: Array, K: Array, outputs: int) -> tuple[Array, Array, Array, Array]:
    """From y to ``K x``, if the first states are y and ``u = -K x`` drives the rest by [A B]."""
    n, p = len(G), outputs
    rest = G[p:, :n] - G[p:, n:] @ K
    return rest[:, p:], rest[:, :p], K[:, p:], K[:, :p]
