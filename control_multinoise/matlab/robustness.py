"""`robust_margin` and `worst_case_gain` under MATLAB's names."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from .._model.interconnection.state_space import has_terms
from ..errors import BadValue
from ..margins import RobustMargin, robust_margin
from ..worstcase import WorstCaseGain, worst_case_gain


class _TwoOutputs:
    """As a MATLAB function gives one output or two, a result unpacks with its worst values."""

    worst_parameters: Any

    @classmethod
    def _of(cls, result: Any) -> Any:
        return cls(*(getattr(result, field.name) for field in fields(result)))

    def __iter__(self) -> Iterator[Any]:
        return iter((self, self.worst_parameters))


class StabilityMargin(_TwoOutputs, RobustMargin):
    """A `RobustMargin` that also has MATLAB's names. It unpacks as ``stabmarg, wcu``.

    Attributes
    ----------
    LowerBound : float
        Proved: the loop is stable for this multiple of the stated uncertainty.
    UpperBound : float
        The multiple at which an unstable plant was found; ``inf`` if none was.
    CriticalFrequency : float or None
        The frequency of that plant's unstable pole, in radians per unit of time.
    """

    LowerBound = property(lambda self: self.scale)
    UpperBound = property(lambda self: self.upper_scale)

    @property
    def CriticalFrequency(self) -> float | None:
        if self.frequency is not None or self.worst_case is None or self.is_undefined:
            return self.frequency
        poles = self.loop.perturbed(self.worst_case).poles()
        if self.loop.dt == 0:
            return float(abs(poles[poles.real.argmax()].imag))
        return float(abs(np.angle(poles[np.abs(poles).argmax()])) / (self.loop.dt or 1))


class WorstGain(_TwoOutputs, WorstCaseGain):
    """A `WorstCaseGain` that also has MATLAB's names. It unpacks as ``wcg, wcu``.

    Attributes
    ----------
    LowerBound : float
        The peak gain of the worst plant that was found.
    UpperBound : float
        Proved: no plant has a higher peak gain.
    CriticalFrequency : float
        Where that worst plant has its peak, in radians per unit of time.
    """

    LowerBound = property(lambda self: self.lower)
    UpperBound = property(lambda self: self.upper)
    CriticalFrequency = property(lambda self: self.frequency)


def robstab(sys: Any, **options: Any) -> StabilityMargin:
    """The robust stability margin: how many times the stated uncertainty a loop tolerates.

    Parameters
    ----------
    sys : system
        The closed loop.
    **options : dict
        Keywords of `control_multinoise.robust_margin`, such as `time_limit`.

    Returns
    -------
    StabilityMargin
        ``stabmarg, wcu = robstab(sys)`` also gives the values that destabilize, for `usubs`.

    See Also
    --------
    wcgain, control_multinoise.robust_margin

    Examples
    --------
    >>> s = tf("s")
    >>> stabmarg, wcu = robstab(feedback(ureal("k", 6) / (s + 1) ** 3, 1))
    >>> round(stabmarg.UpperBound, 3), round(wcu["k"], 3)
    (2.0, 8.0)
    """
    if not (has_terms(sys) or options):
        raise BadValue(
            "this system has no uncertain elements, so it has no robust stability margin. Build it "
            "from ureal or ultidyn. Note that sys.A, sys.num and the like hold only nominal values"
        )
    return StabilityMargin._of(robust_margin(sys, **options))


def wcgain(sys: Any, **options: Any) -> WorstGain:
    """The worst-case gain: the highest peak gain within the stated uncertainty.

    Parameters
    ----------
    sys : system
        Usually a closed loop.
    **options : dict
        Keywords of `control_multinoise.worst_case_gain`, such as `time_limit`.

    Returns
    -------
    WorstGain
        ``wcg, wcu = wcgain(sys)`` also gives the values of the worst plant, for `usubs`.

    Raises
    ------
    UnstableError
        If some plant is unstable, where MATLAB gives an infinite gain.

    See Also
    --------
    robstab, control_multinoise.worst_case_gain

    Examples
    --------
    >>> wcg, wcu = wcgain(tf(1, [1, ureal("a", 2)]))
    >>> round(wcg.LowerBound, 3), wcu
    (1.0, {'a': 1.0})
    """
    return WorstGain._of(worst_case_gain(sys, **options))
