"""Multiplicative noise and proved robustness margins for python-control.

Gains are for ``u = -K x``. Bare matrices and ``dt=None`` are discrete-time; ``dt=0`` asks for
continuous time. The examples in the docstrings assume ``import numpy as np``,
``import control as ct`` and ``import control_multinoise as mn``.
"""

from .errors import UnstabilizableError, UnstableError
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
    "stability_limit",
    "stabilizability_limit",
]
