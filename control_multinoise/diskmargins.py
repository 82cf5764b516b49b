"""Gain and phase margins that hold for every plant: worst_disk_margins and its result."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arguments.parsing import own_system
from ._lti.disk_margins import gain_margin, phase_margin
from ._model import printout
from ._model.interconnection.feedback import skewed_sensitivity
from ._model.results import Result
from ._support import checks
from ._support.digits import rounded_down, rounded_up
from ._uncertainty.performance import worst_gain
from .worstcase import WorstCaseGain

__all__ = ["WorstDiskMargins", "worst_disk_margins"]

# The gap in the disk's size. The two margins change a little faster, and are then within 1%.
_RTOL = 0.005


@dataclass(frozen=True, eq=False, repr=False)
class WorstDiskMargins(Result):
    """Disk margins that every plant within the ranges has: the result of `worst_disk_margins`.

    It unpacks as ``DM, DGM, DPM``, as in python-control. In an ``if``, it is false where no margin
    is proved.

    Attributes
    ----------
    disk_margin : float
        The size of the disk of gain and phase changes that every plant is proved to tolerate.
    gain_margin : float
        The largest change of gain, up or down, that lies in that disk, in decibels.
    phase_margin : float
        The largest change of phase that lies in it, in degrees.
    attained : tuple of float
        The same three numbers for the worst plant that was found. The true worst-case margins lie
        between the proved ones and these.
    worst_parameters : dict
        That plant's values by name, as `MultNoiseStateSpace.at` takes them.
    frequency : float or None
        The frequency at which that plant has its least margin.
    skew : float
        The skew of the disk, as it was given.
    is_out_of_time : bool
        Whether `time_limit` cut the work short. What is proved still holds.

    See Also
    --------
    worst_disk_margins
    """

    peak: WorstCaseGain  # That of mu for the skewed sensitivity. The disk margin is its inverse.
    skew: float

    def _three(self, peak: float) -> tuple[float, float, float]:
        size = 1 / peak if peak else np.inf
        return size, gain_margin(size, self.skew), phase_margin(size, self.skew)

    def __iter__(self) -> Iterator[float]:
        return iter(self._three(self.peak.upper))

    def __len__(self) -> int:
        return 3

    def __getitem__(self, key: Any) -> Any:
        return tuple(self)[key]

    def __bool__(self) -> bool:
        return bool(self.peak)

    @property
    def disk_margin(self) -> float:
        return self[0]

    @property
    def gain_margin(self) -> float:
        return self[1]

    @property
    def phase_margin(self) -> float:
        return self[2]

    @property
    def attained(self) -> tuple[float, float, float]:
        return self._three(self.peak.lower)

    @property
    def worst_parameters(self) -> dict[str, Any]:
        return self.peak.worst_parameters

    @property
    def frequency(self) -> float | None:
        return self.peak.frequency

    @property
    def is_out_of_time(self) -> bool:
        return self.peak.is_out_of_time

    def __repr__(self) -> str:
        columns = [
            ["", "disk margin", "gain margin (dB)", "phase margin (degrees)"],
            ["at least (proved)", *map(rounded_down, self)],
            ["worst found", *map(rounded_up, self.attained)],
            ["nominal", *(f"{x:.6g}" for x in self._three(self.peak.nominal))],
        ]
        lines = [
            f"Worst-case disk margins, with skew {self.skew:g}",
            *printout.aligned(columns, ""),
        ]
        return "\n".join([*lines, *printout.worst_plant(self.peak, "least margin")])


def worst_disk_margins(
    L: Any, skew: float = 0, *, time_limit: float | None = None, progress: bool | None = None
) -> WorstDiskMargins:
    r"""Compute gain and phase margins that hold for every plant within the ranges.

    These are disk margins, which let the gain and the phase change together. The loop stays stable
    when each channel of L is multiplied by any complex factor

    .. math::

        f = \frac{1 + (1 - \sigma) d / 2}{1 - (1 + \sigma) d / 2},
        \qquad |d| < \alpha,

    where :math:`\alpha` is the disk margin and :math:`\sigma` is the skew. With several channels,
    all may change at once, each in its own way. The margins are proved at every frequency.

    Parameters
    ----------
    L : control.StateSpace or control.TransferFunction
        The loop gain, for negative feedback. It has as many outputs as inputs, and may be uncertain
        in any way.
    skew : float, optional
        0 (the default) treats a rise and a fall of the gain alike. 1 gives the margin of the
        sensitivity, and -1 that of the complementary sensitivity.
    time_limit : float, optional
        Seconds after which to return the best result so far. By default there is no limit.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds of work.

    Returns
    -------
    WorstDiskMargins
        It unpacks as the disk margin, the gain margin in decibels and the phase margin in degrees.

    Raises
    ------
    UnstableError
        If the closed loop is unstable for some plant within the ranges.

    See Also
    --------
    control.disk_margins : The same for one plant.
    worst_case_gain, robust_margin, goals.DiskMargins

    Examples
    --------
    >>> s, k = mn.tf("s"), mn.Parameter("k", 1, percent=50)
    >>> DM, DGM, DPM = mn.worst_disk_margins(k / (s * (s + 1)))
    >>> round(DGM), round(DPM)
    (7, 41)
    """
    skew = checks.number(skew, "skew")
    skewed, channels = skewed_sensitivity(own_system("worst_disk_margins", L, "L"), skew)
    fields = worst_gain(
        "worst_disk_margins",
        skewed,
        performance=channels,
        rtol=_RTOL,
        time_limit=time_limit,
        progress=progress,
    )
    return WorstDiskMargins(WorstCaseGain(**fields), skew)
