"""Multiplicative noise and proved robustness margins for python-control.

Gains are for ``u = -K x``. Bare matrices and ``dt=None`` are discrete-time; ``dt=0`` asks for
continuous time. The examples in the docstrings assume ``import numpy as np``,
``import control as ct`` and ``import control_multinoise as mn``.
"""

from .design import RobustDesign, robust_design
from .errors import UnstabilizableError, UnstableError
from .margins import RobustMargin, robust_margin
from .mateqn import mcare, mclyap, mdare, mdlyap
from .meansquare import (
    is_mean_square_stable,
    mean_square_abscissa,
    mean_square_radius,
    stability_limit,
    stabilizability_limit,
)
from .noise import NoiseTerm
from .statefbk import mlqr
from .statesp import MultNoiseStateSpace, mnss

__version__ = "0.1.0"

__all__ = [
    "MultNoiseStateSpace",
    "NoiseTerm",
    "RobustDesign",
    "RobustMargin",
    "UnstabilizableError",
    "UnstableError",
    "is_mean_square_stable",
    "mcare",
    "mclyap",
    "mdare",
    "mdlyap",
    "mean_square_abscissa",
    "mean_square_radius",
    "mlqr",
    "mnss",
    "robust_design",
    "robust_margin",
    "stability_limit",
    "stabilizability_limit",
]
