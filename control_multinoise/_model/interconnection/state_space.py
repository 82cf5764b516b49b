"""What is uncertain about any python-control system, and about an interconnection of some."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import InterconnectedSystem, StateSpace

from ..._expressions.varying import Matrix, block_diagonal, block_matrix
from ..._linalg.dense import split
from ..._lti.integral_action import Integrators
from ..._support import checks
from ...noise import NoiseTerm, filled_terms
from ..blocks import port_counts
from ..uncertain_model import UncertainModel, inherited, transformed
from .wiring import Wiring, of_interconnect, with_hidden_signals
from .wiring import closed as closed_wiring


def _parts(system: Any) -> Sequence[Any]:
    """A result of `control.interconnect` is a plain system, but it keeps its parts."""
    is_connected = isinstance(system, InterconnectedSystem) and isinstance(system, StateSpace)
    return system.syslist if is_connected else ()


def is_declared(system: Any) -> bool:
    """Whether a system says what its noise is, even that it has none."""
    if hasattr(system, "_terms") or getattr(system, "_is_noise_free", False):
        return True
    return any(map(is_declared, _parts(system)))


def has_terms(value: Any) -> bool:
    if hasattr(value, "_terms"):
        return value._has_terms
    return any(map(has_terms, _parts(value)))


def frozen_in(system: Any) -> tuple[str, ...]:
    """The terms that `at` has frozen in a system or in its parts."""
    if hasattr(system, "_model"):
        return system._model.frozen
    names = {name for part in _parts(system) for name in frozen_in(part)}
    return tuple(sorted({*names, *getattr(system, "_frozen", ())}))


def model_of(system: StateSpace) -> UncertainModel:
    """A system's matrices as they are now, with all that is uncertain about them."""
    rows = [np.concatenate(row, axis=1) for row in ((system.A, system.B), (system.C, system.D))]
    nominal = np.concatenate(rows)
    if hasattr(system, "_model"):
        if system._model.opened and not np.array_equal(nominal, system._model.nominal):
            raise checks.BadValue(
                "the matrices of a system with a delay or an UncertainDynamics were written to, "
                "but they hold only a stand-in for that block. Build the changed system anew"
            )
        return system._model._replace(nominal=nominal)
    if not has_terms(system):
        return UncertainModel(nominal, system.nstates, frozen=frozen_in(system))
    parts = list(map(model_of, system.syslist))
    return connected(of_interconnect(system), parts)._replace(nominal=nominal)


def _filled(model: UncertainModel) -> UncertainModel:
    rows, columns = model.nominal.shape
    n = model.n
    return model._replace(terms=filled_terms(model.terms, n, columns - n, rows - n))


def connected(wiring: Wiring, operands: Sequence[UncertainModel]) -> UncertainModel:
    """The interconnection of some operands."""
    visible = _connected(wiring, [each.visible for each in operands])
    if not any(each.opened for each in operands):
        return visible
    parts = [operands[k] for k in wiring.parts]
    shapes = [np.subtract(each.nominal.shape, each.n) for each in parts]
    longer = with_hidden_signals(wiring, shapes, [port_counts(each.blocks) for each in parts])
    opened = _connected(longer, [each.with_ports for each in operands])
    return visible.opened_as(opened, [block for each in parts for block in each.blocks])


def _connected(wiring: Wiring, operands: Sequence[UncertainModel]) -> UncertainModel:
    parts = [operands[k] for k in wiring.parts]
    n = sum(part.n for part in parts)
    checks.refuse_oversize((n, n), "the connected system")

    def closed(*matrices: Matrix) -> tuple[Any, Any]:
        pieces = [split(matrices[k], operands[k].n) for k in wiring.parts]
        return closed_wiring(wiring, *(block_diagonal([x[k] for x in pieces]) for k in range(4)))

    if not all(each.is_simple for each in operands):
        return transformed(lambda *matrices: closed(*matrices)[0], n, *operands)
    # No term on A or B changes how the parts' inputs follow from the whole's states and inputs.
    # So the terms go one by one, and sparse ones stay sparse.
    whole, u = closed(*(each.nominal for each in operands))
    states = np.cumsum([0] + [part.n for part in parts])
    inputs = np.cumsum([0] + [part.nominal.shape[1] - part.n for part in parts])
    noise = []
    for index, operand in enumerate(operands):
        for term in operand.terms:
            G = np.zeros_like(whole[:n])
            for k in np.flatnonzero(np.equal(wiring.parts, index)):
                own = slice(states[k], states[k + 1])
                G[own] = term.B @ u[inputs[k] : inputs[k + 1]]
                G[own, own] += term.A
            noise.append(NoiseTerm(G[:, :n], G[:, n:], term.variance, term.name))
    return inherited(_filled(UncertainModel(whole, n, tuple(noise))), operands)


def under_gain(model: UncertainModel, gain: UncertainModel) -> UncertainModel:
    """The system under u = -K x + v, for a gain K without states."""
    n, K = model.n, gain.nominal

    def closed(S: Matrix, K: Matrix) -> Any:
        return block_matrix([[S[:, :n] - S[:, n:] @ K, S[:, n:]]])

    if not (model.is_simple and gain.is_simple):
        return transformed(closed, n, model, gain)
    terms = tuple(NoiseTerm(t.A - t.B @ K, t.B, t.variance, t.name) for t in model.terms)
    return _filled(model._replace(nominal=closed(model.nominal, K), terms=terms))


def with_integrators(model: UncertainModel, integrators: Integrators) -> UncertainModel:
    return transformed(integrators.appended, model.n + len(integrators.C), model)


def with_terms(model: UncertainModel, terms: Sequence[NoiseTerm]) -> UncertainModel:
    """The model with more NoiseTerms, after its own."""
    added = _filled(UncertainModel(0 * model.nominal, model.n, tuple(terms)))
    if not (model.parameters or model.exact or model.opened):
        return model._replace(terms=model.terms + added.terms)
    return transformed(lambda S, more: S + more, model.n, model, added) if terms else model
