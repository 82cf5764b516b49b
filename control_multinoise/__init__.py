"""Multiplicative noise and proved robustness margins for python-control.

Describe noise with `NoiseTerm` and `mnss`, and design a regulator for it with `mlqr`. Then
`robust_margin` proves how far the model may be wrong, and `robust_design` finds the gain that
tolerates most. For a physical plant, write `ss` or `tf` with a `Parameter` for each constant.

Gains are for ``u = -K x``. `ss` and `tf` are continuous-time by default. `mnss`, and functions that
are given matrices in place of a system, assume discrete time unless ``dt=0`` is given. The examples
in the docstrings assume ``import numpy as np``, ``import control as ct`` and
``import control_multinoise as mn``.
"""

from . import goals
from .bdalg import append, feedback, interconnect, parallel, series
from .blocks import UncertainDynamics, delay
from .builders import covariance_noise, entrywise_noise
from .design import RobustDesign, robust_design
from .diskmargins import WorstDiskMargins, worst_disk_margins
from .ellipsoid import Ellipsoid
from .errors import ModelWarning, UnstabilizableError, UnstableError
from .estimation import estimate_model
from .lqg import Compensator, FiniteCompensator, mlqe, mlqg, mlqg_finite
from .margins import RobustMargin, robust_margin
from .mateqn import mcare, mclyap, mdare, mdlyap
from .meansquare import (
    is_mean_square_stable,
    mean_square_abscissa,
    mean_square_norm,
    mean_square_radius,
    stability_limit,
    stabilizability_limit,
)
from .network import packet_loss
from .noise import NoiseTerm
from .outputfbk import RobustCompensator, robust_lqg
from .parameters import Parameter
from .simulation import MomentResponse, MonteCarloResponse, moment_response, monte_carlo_response
from .statefbk import mlqr, mlqr_finite
from .statesp import MultNoiseStateSpace, mnss, ss
from .stepresp import WorstCaseStep, worst_case_step
from .tradeoff import RobustTradeoff, robust_tradeoff
from .tuning import RobustTuning, robust_tune
from .worstcase import WorstCaseGain, worst_case_gain
from .xferfcn import MultNoiseTransferFunction, mntf, tf

__version__ = "0.3.0"

__all__ = [
    "Compensator",
    "Ellipsoid",
    "FiniteCompensator",
    "ModelWarning",
    "MomentResponse",
    "MonteCarloResponse",
    "MultNoiseStateSpace",
    "MultNoiseTransferFunction",
    "NoiseTerm",
    "Parameter",
    "RobustCompensator",
    "RobustDesign",
    "RobustMargin",
    "RobustTradeoff",
    "RobustTuning",
    "UncertainDynamics",
    "UnstabilizableError",
    "UnstableError",
    "WorstCaseGain",
    "WorstCaseStep",
    "WorstDiskMargins",
    "append",
    "covariance_noise",
    "delay",
    "entrywise_noise",
    "estimate_model",
    "feedback",
    "goals",
    "interconnect",
    "is_mean_square_stable",
    "mcare",
    "mclyap",
    "mdare",
    "mdlyap",
    "mean_square_abscissa",
    "mean_square_norm",
    "mean_square_radius",
    "mlqe",
    "mlqg",
    "mlqg_finite",
    "mlqr",
    "mlqr_finite",
    "mnss",
    "mntf",
    "moment_response",
    "monte_carlo_response",
    "packet_loss",
    "parallel",
    "robust_design",
    "robust_lqg",
    "robust_margin",
    "robust_tradeoff",
    "robust_tune",
    "series",
    "ss",
    "stability_limit",
    "stabilizability_limit",
    "tf",
    "worst_case_gain",
    "worst_case_step",
    "worst_disk_margins",
]
