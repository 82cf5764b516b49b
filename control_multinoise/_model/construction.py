"""From the matrices that a user typed, which may hold expressions, to a system's model."""

from typing import Any

import numpy as np
from control import ControlDimension
from numpy.linalg import LinAlgError

from .._expressions.linear_algebra import solve
from .._expressions.varying import Matrix, block_matrix
from .._support import checks
from .._support.warning import caution
from ..noise import checked_terms
from ..parameters import entries, nodes_of, nominal_of
from .interconnection.state_space import with_terms
from .uncertain_model import UncertainModel, of_entries, require_defined, transformed


def _shaped(A: Any, B: Any, C: Any, D: Any) -> tuple[np.ndarray, ...]:
    D = checks.real_array(D, "D", limited=True)
    if not checks.real_array(A, "A", limited=True).size:
        B, C = (checks.real_array(M, name, limited=True) for M, name in ((B, "B"), (C, "C")))
        if B.size or C.size:
            raise ControlDimension("A is empty, so B and C must be empty too")
        D = checks.matrix(np.atleast_2d(D) if D.size or D.ndim > 1 else D.reshape(0, 0), "D")
        return np.empty((0, 0)), np.empty((0, D.shape[1])), np.empty((len(D), 0)), D
    A = checks.square(A, "A")
    B = checks.matrix(B, "B", len(A))
    C = checks.matrix(C, "C", None, len(A))
    if D.size == 1 and not D.any():
        D = np.zeros((len(C), B.shape[1]))
    return A, B, C, checks.matrix(D, "D", len(C), B.shape[1])


def of_matrices(*given: Any) -> UncertainModel:
    """The model of A, B, C and D."""
    matrices = _shaped(*map(nominal_of, given))
    n = len(matrices[0])
    found = [entries(M) for M in given]
    if found[3] is not None and found[3].size != matrices[3].size:
        checks.fitted_shape(found[3].shape, "D", *matrices[3].shape)
    if all(each is None for each in found):
        return UncertainModel(np.vstack((np.hstack(matrices[:2]), np.hstack(matrices[2:]))), n)
    A, B, C, D = map(nodes_of, given, matrices)
    require_defined(model := of_entries(np.block([[A, B], [C, D]]), n))
    return model


def of_gain(
    given: Any, name: str, rows: int | None = None, columns: int | None = None
) -> UncertainModel:
    """The model of one matrix, as a system without states."""
    checked = checks.matrix(nominal_of(given), name, rows, columns)
    if entries(given) is None:
        return UncertainModel(checked, 0)
    require_defined(model := of_entries(nodes_of(given, checked), 0))
    return model


def with_noise(model: UncertainModel, noise: Any) -> UncertainModel:
    """The model with the terms of a `noise=` argument added."""
    rows, columns = model.nominal.shape
    n = model.n
    return with_terms(model, checked_terms(noise, n, columns - n, rows - n))


def with_noise_replaced(model: UncertainModel, noise: Any) -> UncertainModel:
    """The model with the terms of a `noise=` argument in place of all its own."""
    result = with_noise(UncertainModel(model.nominal, model.n), noise)
    is_lossy = not model.is_affine and not set(result.terms).isdisjoint(model.terms)
    if model.opened:
        raise checks.BadValue(
            f"noise= would replace all that is uncertain about the system, {model.blocks[0].name} "
            "included. Give noise= to the part that it belongs to, before that is connected"
        )
    if result.terms and (model.parameters or is_lossy):
        caution(
            "noise= replaces all that is uncertain about the system: its Parameters are held at "
            "their nominal values, and a term from sys.noise is only a linearization. To keep the "
            "exact model, give noise= where it is first built, and choose terms with weights="
        )
    return result


def with_mass(model: UncertainModel, E: Any) -> UncertainModel:
    """The model of ``E x' = A x + B u``, solved for x'."""
    n = model.n

    def divided(S: Matrix, M: Matrix) -> Matrix:
        return block_matrix([[solve(M, S[:n, :])], [S[n:, :]]])

    try:
        result = transformed(divided, n, model, of_gain(E, "E", n, n))
    except LinAlgError:
        raise checks.BadValue("E is singular: algebraic states must be eliminated first") from None
    require_defined(result)
    return result
