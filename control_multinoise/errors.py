"""The errors that say why a problem has no answer, and the one warning."""

from typing import Any

from control import ControlArgument
from numpy.linalg import LinAlgError

__all__ = ["ModelWarning", "UnstabilizableError", "UnstableError"]


class ModelWarning(UserWarning):
    """There is an answer, but it may not be about the system that you meant.

    For example, a python-control function has dropped the uncertainty, or a log contradicts the
    model that was fitted to it. The message says what to do. To make these warnings errors, call
    ``warnings.simplefilter("error", mn.ModelWarning)``.
    """


class BadValue(ControlArgument, ValueError):
    """An argument has a value that makes no sense, such as a negative variance.

    Catch it as a `ValueError`, as for NumPy, or as a `control.ControlArgument`.
    """


class Improper(BadValue):
    """A transfer function has more zeros than poles, but a state-space system is needed."""

    def __str__(self) -> str:
        return (
            "the transfer function is improper, so it has no state-space form. Close the loop "
            "first, or give each derivative a filter, as in kd * s / (tau * s + 1)"
        )


class NotANumber(ControlArgument):
    """A `Parameter`, or a formula that holds one, was used where only a number will do.

    That happens in ``math.sin(p)``, in ``ct.tf(1, [p, 1])`` and in an array of floats.
    """


class NoOptimum(BadValue, LinAlgError):
    """The weights of a cost are indefinite, and no stabilizing gain minimizes that cost."""


class UnstableError(LinAlgError):
    """The loop is not (mean-square) stable, and the question needs it to be.

    Attributes
    ----------
    worst_case : ndarray or None
        If one plant within the ranges is unstable, the deviations of its uncertain elements from
        their nominal values, as `MultNoiseStateSpace.perturbed` takes them.
    worst_parameters : dict or None
        That plant's values by name, as `MultNoiseStateSpace.at` takes them.
    """

    def __init__(
        self, message: str = "", worst_case: Any = None, worst_parameters: Any = None
    ) -> None:
        super().__init__(message)
        self.worst_case, self.worst_parameters = worst_case, worst_parameters


class UnstabilizableError(LinAlgError):
    """No gain was found that stabilizes the system.

    Attributes
    ----------
    limit : float
        The fraction of the noise variances, or of the uncertain ranges, that can be tolerated. It
        is 0 if not even the nominal system can be stabilized.
    values : dict or None
        If `robust_tune` could not meet the goals in `require`, the best values that it found.
    checks : tuple of goals.GoalCheck or None
        The result of each goal for those values.
    """

    values: Any = None
    checks: Any = None

    def __init__(self, message: str, limit: float = 0.0) -> None:
        super().__init__(message)
        self.limit = float(limit)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.limit), vars(self)
