"""A system's matrix with all that is uncertain about it, and how operations carry that along."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import _checks
from ._family.expressions import scalars, varying
from ._family.expressions.domain import undefined_point
from ._family.expressions.enclosure import jacobians
from ._family.expressions.node import (
    Node,
    deviation,
    from_steps,
    labels_of,
    linked,
    ordered,
    steps_of,
    value,
)
from ._family.expressions.program import Program
from ._family.expressions.substitution import substituted
from ._family.expressions.varying import Matrix, Varying, lifted
from ._kernels.dense import Array, is_finite, quiet
from .noise import NoiseTerm, has_output, stack, term_names, whole_direction, whole_term
from .parameters import Parameter, by_name, parameters_in

_GRAPHS = ("exact", "white", "continuous")


class Uncertain(NamedTuple):
    """The matrix [A B; C D] of a system with n states.

    `terms` are its derivatives: along the NoiseTerms, whose variables are labelled by their
    places, and then along the `parameters`. They say all unless there is an `exact` matrix.
    """

    nominal: Array
    n: int
    terms: tuple[NoiseTerm, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    exact: Varying | None = None
    # The matrix with the NoiseTerms read as white noise, where that is not affine.
    white: Varying | None = None
    # The NoiseTerms that have been sampled. As noise, they hold only to first order.
    sampled: frozenset[int] = frozenset()
    # The matrix before it was sampled, while that is stable exactly where this one is.
    continuous: Varying | None = None
    # How some NoiseTerms are drawn: each one's place, with the chance of a loss, or with the places
    # of the terms that it is the product of.
    laws: tuple[tuple[int, Any], ...] = ()

    @property
    def own(self) -> int:
        """How many of the terms are NoiseTerms."""
        return len(self.terms) - len(self.parameters)

    @property
    def labels(self) -> list[Any]:
        return [*range(self.own), *self.parameters]

    @property
    def names(self) -> tuple[str, ...]:
        return (*term_names(self.terms)[: self.own], *(each.name for each in self.parameters))

    @property
    def centres(self) -> Array:
        """The nominal value of each term."""
        return np.append(np.zeros(self.own), [each.nominal for each in self.parameters])

    @property
    def guards(self) -> tuple[Node, ...]:
        """The nodes that are not defined everywhere."""
        return tuple(
            node for node in ordered(self.exact.roots if self.exact else ()) if node.is_partial
        )

    @property
    def is_simple(self) -> bool:
        """Whether there are only NoiseTerms, on A and B."""
        return not (self.parameters or self.exact or any(map(has_output, self.terms)))

    def sides(self) -> Array:
        """How far the terms reach below and above by default: a deviation, or the stated range."""
        reach: list[Any] = [[term.variance**0.5] * 2 for term in self.terms[: self.own]]
        reach += [
            np.abs(np.subtract(x.range or [x.nominal] * 2, x.nominal)) for x in self.parameters
        ]
        return np.reshape(reach, (-1, 2)).T

    def matrices(self) -> tuple[Array, Array, Array, Array]:
        return split(self.nominal, self.n)

    def first_order(self) -> Uncertain:
        return Uncertain(*self[:4], sampled=self.sampled, laws=self.laws)

    def _affine(self, count: int, offset: int) -> Matrix:
        _checks.refuse_oversize_stack(count, self.nominal.size)
        nodes = [scalars.variable(k + offset) for k in range(self.own)]
        nodes += [each._node for each in self.parameters]
        return varying.made(
            self.nominal, zip(nodes[:count], map(whole_direction, self.terms), strict=False)
        )

    def matrix(self, offset: int = 0, *, as_noise: bool = False) -> Matrix:
        """The whole dependence, with the NoiseTerms' labels counted from `offset`."""
        if (M := self.white if as_noise else self.exact) is None:
            return self._affine(self.own if as_noise else len(self.terms), offset)
        if offset and self.own:
            M = varying.relabelled(M, lambda label: label + offset if type(label) is int else label)
        return M.about(self.nominal)

    @quiet
    def at(self, mu: Array, values: Array) -> Array:
        """The matrix at the deviations `mu`, which give the terms these `values`."""
        n, total = self.n, self.nominal.copy()
        if self.exact is not None:
            program = Program(self.exact.roots, self.labels)
            found = program.run(lambda _, k: values[k], value)
            total += deviation(self.exact.node, [found[k] for k in program.roots])
        else:
            total += stack(self.terms, n, *np.subtract(total.shape[::-1], n)).combination(mu)
        if not is_finite(total):
            raise _checks.BadValue(f"the model is not defined, or not finite, at {self.shown(mu)}")
        return total

    def shown(self, mu: Array) -> str:
        """The terms that deviate, with their values."""
        triples = zip(self.names, self.centres + mu, mu, strict=True)
        return ", ".join(f"{name} = {x:.6g}" for name, x, moved in triples if moved)

    def as_white(self, part: Any, discrete: bool) -> tuple[tuple[NoiseTerm, ...], dict[int, Any]]:
        """Terms that give a part of the matrix its exact second moments, with laws; or an error."""
        laws = dict(self.laws)
        if self.white is None:
            return self.terms, laws
        pairs = zip(self.white.features, self.white.directions, strict=True)
        found: list[tuple[Node, Any]] = [(node, D) for node, D in pairs if D[part].any()]
        found += [(x, None) for L, x, R in self.white.blocks if linked(L, x.moves, R)[part].any()]
        further, names = list[NoiseTerm](), self.names
        for node, direction in found:
            if node.op == "variable":
                continue
            labels = sorted(labels_of([node]))
            variances = [self.terms[k].variance for k in labels]
            if discrete and node.op == "product" and all(x.op == "variable" for x in node.args):
                name = " times ".join(names[k] for k in labels)
                laws[len(self.terms) + len(further)] = tuple(labels)
                further.append(whole_term(direction, self.n, float(np.prod(variances)), name))
            elif any(v and k not in self.sampled for k, v in zip(labels, variances, strict=True)):
                raise _checks.BadValue(
                    f"this system has no reading as white noise: {_fault(node)} "
                    f"({', '.join(names[k] for k in labels)}). Its margins and designs still hold. "
                    "A filter between the noisy output and the noisy input would mend it"
                )
        return (*self.terms, *further), laws

    def stored(self) -> dict[str, Any]:
        """What `terms` leave out, as plain lists and arrays."""
        found: dict[str, Any] = {
            "parameters": list(self.parameters),
            "sampled": sorted(self.sampled),
        }
        found["laws"] = list(self.laws)
        found |= {key: steps_of(M.node) for key in _GRAPHS if (M := getattr(self, key)) is not None}
        return {key: each for key, each in found.items() if each}

    def restored(self, stored: dict[str, Any]) -> Uncertain:
        """This, with what `stored` gave."""
        graphs = {key: varying.of_node(from_steps(stored[key])) for key in _GRAPHS if key in stored}
        parameters, sampled = (
            tuple(stored.get("parameters", ())),
            frozenset(stored.get("sampled", ())),
        )
        laws = tuple(
            (k, x if isinstance(x, float) else tuple(x)) for k, x in stored.get("laws", ())
        )
        return self._replace(parameters=parameters, sampled=sampled, laws=laws, **graphs)


def _fault(node: Node) -> str:
    if node.degree == np.inf:
        return "an algebraic loop passes through a term"
    if node.moves is not None:
        return "too many terms multiply one another"
    if node.degree > len(labels_of([node])):
        return "a term multiplies itself, so its variance does not decide the moments"
    return "in continuous time, a product of terms has no meaning"


def split(S: Any, n: int) -> tuple[Any, Any, Any, Any]:
    """A, B, C and D."""
    return S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:]


def _derived(
    S: Matrix, n: int, like: Sequence[tuple[float, str | None]], parameters: tuple[Parameter, ...]
) -> Uncertain:
    """The record of a matrix whose terms have the variances and names in `like`."""
    S, labels = lifted(S), [*range(len(like) - len(parameters)), *parameters]
    _checks.refuse_oversize_stack(len(labels), S.nominal.size)
    if S.is_affine:
        known = {node.data[0]: D for node, D in zip(S.features, S.directions, strict=True)}
        slopes: Any = [known.get(label, 0 * S.nominal) for label in labels]
    else:
        (slopes,) = jacobians([S.node], labels)
    terms = tuple(whole_term(D, n, *each) for D, each in zip(slopes, like, strict=True))
    return Uncertain(S.nominal, n, terms, parameters, None if S.is_affine else S)


def of_entries(entries: np.ndarray, n: int) -> Uncertain:
    """The record of a matrix of nodes and floats."""
    parameters = parameters_in(entries)
    like = [(each.variance, each.name) for each in parameters]
    return _derived(varying.of_entries(entries), n, like, parameters)


def before_sampling(record: Uncertain) -> Uncertain | None:
    """The continuous system that is stable exactly where this one is, if there is one."""
    n = record.n
    if record.continuous is None or record.exact is None:
        return None
    if not np.array_equal(record.nominal[:n, :n], record.exact.nominal[:n, :n]):
        return None  # The user has written to A since.
    like = [(term.variance, term.name) for term in record.terms]
    return _derived(record.continuous, n, like, record.parameters)


def inherited(record: Uncertain, operands: Sequence[Uncertain]) -> Uncertain:
    """A record whose NoiseTerms are those of the operands in turn, with what is known of each."""
    start, sampled, laws = 0, set[int](), list[tuple[int, Any]]()
    for each in operands:
        sampled.update(k + start for k in each.sampled)
        for k, law in each.laws:
            laws.append((k + start, tuple(j + start for j in law) if type(law) is tuple else law))
        start += each.own
    return record._replace(sampled=frozenset(sampled), laws=tuple(laws))


def transformed(
    operation: Callable[..., Matrix], n: int, *operands: Uncertain, is_sampling: bool = False
) -> Uncertain:
    """The record of an operation on some matrices, whose result has n states.

    Their NoiseTerms stay apart, and their Parameters are shared.
    """
    offsets = np.cumsum([0, *(each.own for each in operands)]).tolist()
    pairs = list(zip(operands, offsets, strict=False))
    parameters = by_name(x for each in operands for x in each.parameters)
    like = [(term.variance, term.name) for each in operands for term in each.terms[: each.own]]
    # Sampling changes a variance. Where only one operand was sampled, the larger one counts.
    shared = [term for each in operands for term in each.terms[each.own :]]
    like += [(max(t.variance for t in shared if t.name == x.name), x.name) for x in parameters]
    result = _derived(
        operation(*(each.matrix(start) for each, start in pairs)), n, like, parameters
    )
    if is_sampling:
        return result._replace(sampled=frozenset(range(result.own)))
    result = inherited(result, operands)
    if result.exact is None or not result.own:
        return result
    white = lifted(operation(*(each.matrix(start, as_noise=True) for each, start in pairs)))
    return result._replace(white=None if white.is_affine else white)


def with_values(record: Uncertain, values: dict[Parameter, float]) -> Uncertain:
    """The record with some of its Parameters fixed at these values."""
    kept = [k for k, label in enumerate(record.labels) if label not in values]
    like = [(record.terms[k].variance, record.terms[k].name) for k in kept]
    parameters = tuple(each for each in record.parameters if each not in values)
    S = substituted(record.matrix(), values)
    result = inherited(_derived(S, record.n, like, parameters), [record])
    # The values may have brought two NoiseTerms into a product.
    white = lifted(substituted(S, {each: each.nominal for each in parameters}))
    return result._replace(white=None if white.is_affine else white)


def require_defined(record: Uncertain) -> None:
    """Raise if the Parameters' stated ranges are found to leave the model's domain."""
    below, above = record.sides() * (np.arange(len(record.terms)) >= record.own)
    if found := undefined_point(record.guards, record.labels, -below, above):
        node, point = found
        held = labels_of([node])
        what = {"log": "a logarithm's argument", "inverse": "the determinant of E"}.get(
            node.op, "a divisor"
        )
        what = "a root's argument" if node.op == "power" and node.data[0] > 0 else what
        raise _checks.BadValue(
            f"the stated ranges hold a pole or an edge of the model: {what} reaches zero on the "
            f"way to {record.shown(point * [label in held for label in record.labels])}. Narrow "
            "the range, with range=(low, high) if need be, so that it stays clear of that"
        )
