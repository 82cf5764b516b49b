"""The errors that say why a problem has no answer, and the one warning."""

from typing import Any

from control import ControlArgument
from numpy.linalg import LinAlgError

__all__ = ["ModelWarning", "UnstabilizableError", "UnstableError"]


class ModelWarning(UserWarning):
    """The answer rests on a reading of the input that the user may not have meant."""


class BadValue(ControlArgument, ValueError):
    """A senseless value. python-control raises the first base for one, NumPy the second."""


class NotANumber(ControlArgument):
    """An expression of Parameters, where only a number will do."""


class NoOptimum(BadValue, LinAlgError):
    """An indefinite cost for which the Riccati equation has no stabilizing solution."""


class UnstableError(LinAlgError):
    """The loop is not (mean-square) stable, and the question needs it to be.

    Attributes
    ----------
    worst_case : ndarray or None
        If the fault lies with one plant of a box, its deviations, as `perturbed` takes them.
    worst_parameters : dict or None
        Its values by name, as `at` takes them.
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
        The fraction of the variances (or of the box) that can be tolerated. It is 0 when the
        nominal pair (A, B) is at fault.
    values, checks : dict and tuple, or None
        From `robust_tune` with goals in `require`: the best values seen, and their proofs.
    """

    values: Any = None
    checks: Any = None

    def __init__(self, message: str, limit: float = 0.0) -> None:
        super().__init__(message)
        self.limit = float(limit)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.limit), vars(self)
