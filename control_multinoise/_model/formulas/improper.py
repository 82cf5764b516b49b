"""State-space systems that may be improper: ``C inv(s I - A) B + D[0] + D[1] s + D[2] s**2 + ...``.

The matrices may vary. Derivatives are moved through the states, so an ideal PID in series with a
plant takes no more states than its integrator. A system may have hidden inputs and outputs after
its own, for dynamic blocks and delays. Every operation passes those along.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ..._expressions.linear_algebra import solve
from ..._expressions.node import labels_of
from ..._expressions.varying import Matrix, block_diagonal, block_matrix, lifted, pattern
from ..._linalg.dense import spectral_size
from ..._support import checks
from ..._support.warning import caution
from ..blocks import Block, port_counts

# A derivative that counts only this many times above the fastest pole is what rounding has left
# of a zero. It would close to a pole of either sign.
_ONLY_ROUNDING = 1e12
# A response is checked at this point, which is no pole of any usual system, and to this error.
_PROBE, _SPOILED = 0.43 + 1.31j, 1e-6

# Matrices by rising power of s.
Polynomial = list[Any]


class Realization(NamedTuple):
    A: Any
    B: Any
    C: Any
    D: Polynomial
    blocks: tuple[Block, ...] = ()

    @staticmethod
    def of_polynomial(D: Polynomial) -> Realization:
        rows, columns = D[0].shape
        return Realization(np.zeros((0, 0)), np.zeros((0, columns)), np.zeros((rows, 0)), D)

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def shape(self) -> tuple[int, int]:
        """Without the hidden inputs and outputs."""
        rows, columns = self.D[0].shape
        outputs, inputs = port_counts(self.blocks)
        return rows - outputs, columns - inputs

    @property
    def exposed(self) -> Realization:
        """It with the hidden inputs and outputs as its own."""
        return self._replace(blocks=())

    @property
    def is_proper(self) -> bool:
        return len(self.D) == 1

    def matrix(self) -> Matrix:
        """[A B; C D] of a proper system."""
        return block_matrix([[self.A, self.B], [self.C, self.D[0]]])

    def between(self, left: np.ndarray, right: np.ndarray) -> Realization:
        """left @ self @ right."""
        if self.blocks:
            outputs, inputs = port_counts(self.blocks)
            left = block_diagonal([left, np.eye(outputs)])
            right = block_diagonal([right, np.eye(inputs)])
        D = _trimmed([left @ each @ right for each in self.D])
        return Realization(self.A, self.B @ right, left @ self.C, D, self.blocks)

    def plus_identity(self) -> Realization:
        own = np.eye(*self.D[0].shape) * (np.arange(self.D[0].shape[1]) < self.shape[1])
        return self._replace(D=[self.D[0] + own, *self.D[1:]])

    def only(self, states: np.ndarray) -> Realization:
        """Without the other states."""
        A = self.A[states, :][:, states]
        return self._replace(A=A, B=self.B[states, :], C=self.C[:, states])


def _trimmed(P: Polynomial) -> Polynomial:
    while len(P) > 1 and not pattern(P[-1]).any():
        P = P[:-1]
    return P


def _plus(P: Polynomial, Q: Polynomial) -> Polynomial:
    return [a + b for a, b in zip(P, Q, strict=False)] + P[len(Q) :] + Q[len(P) :]


def _times(P: Polynomial, Q: Polynomial) -> Polynomial:
    total: Polynomial = []
    for power, each in enumerate(P):
        zero = np.zeros((each.shape[0], Q[0].shape[1]))
        total = _plus(total, [zero] * power + [each @ other for other in Q])
    return total


def _normalized(A: Matrix, B: Polynomial, C: Polynomial, D: Polynomial) -> Realization:
    """``C(s) inv(s I - A) B(s) + D(s)``, by ``s inv(s I - A) = I + A inv(s I - A)``."""
    checks.refuse_oversize(A.shape, "the connected system")
    B, C = _trimmed(B), _trimmed(C)
    if any(type(x) is int for M in B[1:] + C[1:] for x in labels_of(lifted(M).roots)):
        caution(
            "an improper block differentiates a signal that a NoiseTerm multiplies. Margins are "
            "right, but answers about white noise are not: for those, give the derivative a filter"
        )
    zero = np.zeros(D[0].shape)
    while len(B) > 1:
        *B, top = B
        B[-1] = B[-1] + A @ top
        D = _plus(D, [zero] * (len(B) - 1) + _times(C, [top]))
    while len(C) > 1:
        *C, top = C
        C[-1] = C[-1] + top @ A
        D = _plus(D, [zero] * (len(C) - 1) + [top @ B[0]])
    return Realization(A, B[0], C[0], _trimmed(D))


def _swap(kept: int, first: int, second: int) -> np.ndarray:
    """The matrix that exchanges two groups of signals, after some that stay."""
    return block_diagonal([np.eye(kept), np.roll(np.eye(first + second), -first, 0)])


def _series_with_blocks(left: Realization, right: Realization) -> Realization:
    left_outputs, left_inputs = port_counts(left.blocks)
    right_outputs, _ = port_counts(right.blocks)
    first = appended([right.exposed, identity(left_inputs)])
    second = appended([left.exposed, identity(right_outputs)]).between(
        _swap(left.shape[0], left_outputs, right_outputs),
        _swap(left.shape[1], right_outputs, left_inputs),
    )
    return series(second, first)._replace(blocks=right.blocks + left.blocks)


def series(left: Realization, right: Realization) -> Realization:
    """left * right. The states of `right` come first."""
    if left.blocks or right.blocks:
        return _series_with_blocks(left, right)
    inputs, outputs = right.shape[1], left.shape[0]
    A = block_matrix([[right.A, np.zeros((right.n, left.n))], [left.B @ right.C, left.A]])
    B = [
        block_matrix([[np.zeros((right.n, inputs)) if power else right.B], [left.B @ D]])
        for power, D in enumerate(right.D)
    ]
    C = [
        block_matrix([[D @ right.C, np.zeros((outputs, left.n)) if power else left.C]])
        for power, D in enumerate(left.D)
    ]
    return _normalized(A, B, C, _times(left.D, right.D))


def appended(systems: Sequence[Realization]) -> Realization:
    """The systems side by side."""
    A, B, C, *_ = zip(*systems, strict=True)
    A, B, C = map(block_diagonal, (A, B, C))
    powers = range(max(len(each.D) for each in systems))
    D = [[x.D[k] if k < len(x.D) else np.zeros(x.shape) for x in systems] for k in powers]
    return Realization(A, B, C, list(map(block_diagonal, D)))


def identity(size: int) -> Realization:
    return Realization.of_polynomial([np.eye(size)])


def _integrators(count: int) -> Realization:
    """1 / s**count."""
    I = np.eye(count)
    return Realization(np.eye(count, k=1), I[:, -1:], I[:1], [np.zeros((1, 1))])


def _require_real_derivative(system: Realization, pivot: Polynomial) -> None:
    sizes = [abs(lifted(each).nominal.item()) for each in pivot]
    speed = _ONLY_ROUNDING * spectral_size(np.abs(lifted(system.A).nominal)) if system.n else 0
    if speed and sizes[-1] * speed < sizes[-2]:
        raise checks.BadValue(
            "the loop is improper only by rounding, or by a coefficient that is nominally zero, so "
            "it has a pole of unknown sign near infinity. Give each derivative a filter, as in "
            "kd * s / (tau * s + 1)"
        )


def _response(system: Realization, point: complex) -> np.ndarray:
    """The nominal one."""
    A, B, C, *D = (lifted(M).nominal for M in (*system[:3], *system.D))
    direct = sum(each * point**power for power, each in enumerate(D))
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + direct


def _closed_one_by_one(system: Realization, count: int) -> Realization:
    """A later pivot may be only what rounding has left of a zero, so the result is checked."""
    result = system
    for _ in range(count):
        result = closed(result, 1)
    M = _response(system, _PROBE)
    inner = np.linalg.solve(M[-count:, -count:], M[-count:, :-count])
    true = M[:-count, :-count] - M[:-count, -count:] @ inner
    if np.abs(_response(result, _PROBE) - true).max() > _SPOILED * np.abs(true).max():
        raise LinAlgError("a pivot is rounding")
    return result


def closed(system: Realization, count: int) -> Realization:
    """The system with its last `count` inputs chosen to keep as many last outputs at zero.

    It raises LinAlgError if those inputs do not reach those outputs directly.
    """
    rows, columns = (size - count for size in system.shape)
    if system.blocks:
        outputs, inputs = port_counts(system.blocks)
        last = system.exposed.between(_swap(rows, count, outputs), _swap(columns, inputs, count))
        return closed(last, count)._replace(blocks=system.blocks)
    pivot = _trimmed([D[rows:, columns:] for D in system.D])
    if len(pivot) > 1 and count > 1:
        return _closed_one_by_one(system, count)
    if len(pivot) > 1:  # The highest derivative of that input takes its place.
        _require_real_derivative(system, pivot)
        system = series(system, appended([identity(columns), _integrators(len(pivot) - 1)]))
    A, B, C, D, _ = system
    if not pattern(D[0][rows:, columns:]).any():
        raise LinAlgError("there is no feedthrough")
    gain = -solve(D[0][rows:, columns:], np.eye(count))
    from_states = gain @ C[rows:, :]
    from_inputs = [gain @ each[rows:, :columns] for each in D]
    through = [each[:rows, columns:] for each in D]
    return _normalized(
        A + B[:, columns:] @ from_states,
        _plus([B[:, :columns]], _times([B[:, columns:]], from_inputs)),
        _plus([C[:rows, :]], _times(through, [from_states])),
        _plus([each[:rows, :columns] for each in D], _times(through, _trimmed(from_inputs))),
    )
