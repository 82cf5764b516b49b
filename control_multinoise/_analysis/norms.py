"""The two norms of robust performance, each with its values and the certificates that bound it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._family.input_output import BalancedSystem
from .._family.lft import PerformanceLFT
from .._linalg.dense import Array
from .._lti import system_norms
from .._lti.system_norms import Measured
from .branch_and_bound.certificate import Certificate
from .certificates.bounded_real import BoundedRealLemma, H2Lyapunov
from .certificates.characteristic_polynomial import CharacteristicPolynomial
from .certificates.lft_lyapunov import LFTLyapunov
from .certificates.mu_upper_bound import MuUpperBound


class Norm(Protocol):
    """Systems come in stacks of stable matrices [A_delta B; C D] with n states."""

    p: Any  # As `control.system_norm` takes it.
    name: str
    work: float  # That of its values, beside those of the poles.

    def in_units(self, unit: float) -> Norm:
        """The same for systems whose outputs are divided by that."""

    def is_infinite(self, has_feedthrough: Any, discrete: bool) -> Any:
        """Whether a feedthrough makes it infinite."""

    def measured(self, S: Array, n: int, discrete: bool, watched: Array | None = None) -> Measured:
        """For each system, its norm; and after that its gains at the `watched` frequencies."""

    def other_peaks(self, S: Array, n: int, discrete: bool) -> Any:
        """The frequencies that an optimizer should watch."""

    def frequency(self, S: Array, n: int, discrete: bool) -> float | None:
        """Where the first system attains it."""

    def certificates(
        self, balanced: BalancedSystem, level: Callable[[], float]
    ) -> list[Certificate]:
        """Those that can prove it below a level, which may rise."""


class _HInfinity:
    """The largest singular value of the response, over all frequencies."""

    p: Any = "inf"
    name = "H-infinity"
    work = 4.0

    def in_units(self, unit: float) -> Norm:
        return self

    def is_infinite(self, has_feedthrough: Any, discrete: bool) -> Any:
        return has_feedthrough & False

    def measured(self, S: Array, n: int, discrete: bool, watched: Array | None = None) -> Measured:
        where = system_norms.peaks(S, n, discrete)[1][:, None]
        where = where if watched is None else np.hstack((where, watched))
        return system_norms.at_frequencies(S, n, discrete, where)

    def other_peaks(self, S: Array, n: int, discrete: bool) -> Array | None:
        return system_norms.other_peaks(S, n, discrete)

    def frequency(self, S: Array, n: int, discrete: bool) -> float | None:
        found = system_norms.peaks(S, n, discrete)[1][0]
        return float(found if found < system_norms.grid(S, n, discrete)[0, -1] else np.inf)

    def certificates(
        self, balanced: BalancedSystem, level: Callable[[], float]
    ) -> list[Certificate]:
        found: list[Certificate] = [BoundedRealLemma(balanced, level)]
        if (lft := balanced.block.family.lft) is not None:
            found.append(MuUpperBound(PerformanceLFT(lft, balanced.n, level)))
        if (exact := balanced.block.exact) is not None:
            found.append(CharacteristicPolynomial(exact, level, balanced.unit))
        return found


class _H2:
    """The root of the output's variance under unit white input."""

    p: Any = 2
    name = "H2"
    work = 1.0

    def in_units(self, unit: float) -> Norm:
        return self

    def is_infinite(self, has_feedthrough: Any, discrete: bool) -> Any:
        return has_feedthrough & (not discrete)

    def measured(self, S: Array, n: int, discrete: bool, watched: Array | None = None) -> Measured:
        squares, gradients = system_norms.squared_h2_norms(S, n, discrete)
        values = np.sqrt(squares)[:, None]
        return Measured(values, gradients[:, None] / (2 * values[..., None, None]))

    def other_peaks(self, S: Array, n: int, discrete: bool) -> Array | None:
        return None

    def frequency(self, S: Array, n: int, discrete: bool) -> float | None:
        return None

    def certificates(
        self, balanced: BalancedSystem, level: Callable[[], float]
    ) -> list[Certificate]:
        found: list[Certificate] = [H2Lyapunov(balanced, level)]
        if (lft := balanced.block.family.lft) is not None:
            found.append(LFTLyapunov(lft, balanced.n, level))
        return found


H_INFINITY: Norm = _HInfinity()
H2: Norm = _H2()
