"""What is uncertain about any python-control system, and about an interconnection of some."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import InterconnectedSystem, StateSpace

from ..._expressions.varying import Matrix, joined, side_by_side
from ..._linalg.dense import split
from ..._lti.integral_action import Integrators
from ..._support import checks
from ...noise import NoiseTerm, filled_terms
from ..uncertain_model import Uncertain, inherited, transformed
from .wiring import Wiring, of_interconnect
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
    if hasattr(system, "_record"):
        return system._record.frozen
    names = {name for part in _parts(system) for name in frozen_in(part)}
    return tuple(sorted({*names, *getattr(system, "_frozen", ())}))


def record_of(system: StateSpace) -> Uncertain:
    """A system's matrices as they are now, with all that is uncertain about them."""
    rows = [np.concatenate(row, axis=1) for row in ((system.A, system.B), (system.C, system.D))]
    nominal = np.concatenate(rows)
    if hasattr(system, "_record"):
        return system._record._replace(nominal=nominal)
    if not has_terms(system):
        return Uncertain(nominal, system.nstates, frozen=frozen_in(system))
    parts = list(map(record_of, system.syslist))
    return connected(of_interconnect(system), parts)._replace(nominal=nominal)


def _filled(record: Uncertain) -> Uncertain:
    (rows, columns), n = record.nominal.shape, record.n
    return record._replace(terms=filled_terms(record.terms, n, columns - n, rows - n))


def connected(wiring: Wiring, operands: Sequence[Uncertain]) -> Uncertain:
    """The interconnection of some operands."""
    parts = [operands[k] for k in wiring.parts]
    n = sum(part.n for part in parts)
    checks.refuse_oversize((n, n), "the connected system")

    def closed(*matrices: Matrix) -> tuple[Any, Any]:
        pieces = [split(matrices[k], operands[k].n) for k in wiring.parts]
        return closed_wiring(wiring, *(side_by_side([x[k] for x in pieces]) for k in range(4)))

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
    return inherited(_filled(Uncertain(whole, n, tuple(noise))), operands)


def under_gain(record: Uncertain, gain: Uncertain) -> Uncertain:
    """The system under u = -K x + v, for a gain K without states."""
    n, K = record.n, gain.nominal

    def closed(S: Matrix, K: Matrix) -> Any:
        return joined([[S[:, :n] - S[:, n:] @ K, S[:, n:]]])

    if not (record.is_simple and gain.is_simple):
        return transformed(closed, n, record, gain)
    terms = tuple(NoiseTerm(t.A - t.B @ K, t.B, t.variance, t.name) for t in record.terms)
    return _filled(record._replace(nominal=closed(record.nominal, K), terms=terms))


def with_integrators(record: Uncertain, integrators: Integrators) -> Uncertain:
    return transformed(integrators.appended, record.n + len(integrators.C), record)


def with_terms(record: Uncertain, terms: Sequence[NoiseTerm]) -> Uncertain:
    """The record with more NoiseTerms, after its own."""
    added = _filled(Uncertain(0 * record.nominal, record.n, tuple(terms)))
    if not (record.parameters or record.exact):
        return record._replace(terms=record.terms + added.terms)
    return transformed(lambda S, more: S + more, record.n, record, added) if terms else record
