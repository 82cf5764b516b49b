"""MATLAB's names, for ``from control_multinoise.matlab import *``.

This module has all of `control.matlab`. The functions that would lose uncertainty are replaced by
ones that keep it, and those of the Robust Control Toolbox below are added. As in MATLAB, a system
is continuous-time unless it is given a sampling period.
"""

import control.matlab as _plain
from control.matlab import *

# isort: split
from numpy import exp

from ..bdalg import append, feedback, parallel, series
from .elements import ultidyn, ureal, usample, usubs
from .responses import bode, impulse, initial, step
from .robustness import robstab, wcgain
from .systems import (
    balanced_reduction,
    balred,
    c2d,
    combine_tf,
    connect,
    drss,
    lft,
    minimal_realization,
    minreal,
    model_reduction,
    modred,
    rss,
    sample_system,
    split_tf,
    ss,
    ss2io,
    ss2tf,
    ssdata,
    tf,
    tf2io,
    tf2ss,
    tfdata,
    zpk,
)

__all__ = [name for name in vars(_plain) if not name.startswith("_")]
__all__ += ["exp", "lft", "robstab", "ultidyn", "ureal", "usample", "usubs", "wcgain"]
