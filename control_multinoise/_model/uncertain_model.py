"""A system's matrix with all that is uncertain about it, and how operations carry that along."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._expressions import scalars, varying
from .._expressions.domain import undefined_point
from .._expressions.node import Node, from_steps, labels_of, linked, ordered, steps_of, value
from .._expressions.program import Program
from .._expressions.substitution import substituted
from .._expressions.taylor_enclosure import jacobians
from .._expressions.varying import Matrix, Varying, lifted
from .._linalg.dense import Array, is_finite, quiet, split
from .._support import checks
from ..noise import (
    NoiseTerm,
    filled_terms,
    has_output,
    stack,
    term_names,
    whole_direction,
    whole_term,
)
from ..parameters import Parameter, by_name, parameters_in
from . import blocks
from .blocks import Block, DynamicBlock

_GRAPHS = ("exact", "white", "continuous")


class Opened(NamedTuple):
    """A system with its dynamic blocks and delays pulled out, as in the M-Delta form.

    `model` has the same terms, and after its own inputs and outputs those of each block in turn. A
    block that is used twice stands here twice.
    """

    model: UncertainModel
    blocks: tuple[Block, ...]


class UncertainModel(NamedTuple):
    """The matrix [A B; C D] of a system with n states.

    `terms` are its derivatives: along the NoiseTerms, whose variables are labelled by their
    places, and then along the `parameters`. They say all unless there is an `exact` matrix. That is
    kept even for Parameters that enter linearly, as their values may lie decades from the nominal.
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
    # The uncertain terms that `at` has held at their nominal values without being asked to.
    frozen: tuple[str, ...] = ()
    # With dynamic blocks or delays, the rest of this holds only zero and Pade models for them.
    opened: Opened | None = None
    # The delays for which nothing but a Pade model is left.
    approximated: tuple[str, ...] = ()

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.opened.blocks if self.opened else ()

    @property
    def dynamic_blocks(self) -> list[DynamicBlock]:
        return blocks.dynamic_blocks(self.blocks)

    @property
    def visible(self) -> UncertainModel:
        """What its matrices hold."""
        return self._replace(opened=None) if self.opened else self

    @property
    def with_ports(self) -> UncertainModel:
        """It with the inputs and outputs of its blocks, if it has any."""
        return self.opened.model if self.opened else self

    @property
    def every_name(self) -> tuple[str, ...]:
        """The names of all that a plain system would lose."""
        return (*self.names, *dict.fromkeys(each.name for each in self.blocks))

    def without_blocks(self, subject: str) -> UncertainModel:
        """For a `subject` that needs matrices: an error, or for delays a warning and Pade."""
        if not self.opened:
            return self
        blocks.refuse_or_warn(self.blocks, subject)
        names = {*self.approximated, *(each.name for each in self.blocks)}
        return self._replace(opened=None, approximated=tuple(sorted(names)))

    def opened_as(self, model: UncertainModel, hidden: Sequence[Block]) -> UncertainModel:
        """It, where `model` is the same system with these blocks pulled out."""
        blocks.require_distinct(hidden, self.names)
        return self._replace(opened=Opened(model, tuple(hidden)) if hidden else None)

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
    def uncertain_names(self) -> tuple[str, ...]:
        """The names of the terms that have a range or a variance, and of the dynamic blocks."""
        moves = self.sides().any(0) | np.greater([term.variance for term in self.terms], 0)
        names = (name for name, is_moving in zip(self.names, moves, strict=True) if is_moving)
        return (*names, *(each.name for each in self.dynamic_blocks))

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
    def is_affine(self) -> bool:
        """Whether the terms enter linearly."""
        return self.exact is None or self.exact.is_affine

    @property
    def is_simple(self) -> bool:
        """Whether there are only NoiseTerms, on A and B."""
        return not (
            self.parameters or self.exact or self.opened or any(map(has_output, self.terms))
        )

    def sides(self) -> Array:
        """How far the terms reach below and above by default: a deviation, or the stated range."""
        reach: list[Any] = [[term.variance**0.5] * 2 for term in self.terms[: self.own]]
        reach += [
            np.abs(np.subtract(x.range or [x.nominal] * 2, x.nominal)) for x in self.parameters
        ]
        return np.reshape(reach, (-1, 2)).T

    def matrices(self) -> tuple[Array, Array, Array, Array]:
        return split(self.nominal, self.n)

    def first_order(self) -> UncertainModel:
        return self.without_blocks("first_order")._replace(exact=None, white=None, continuous=None)

    def _affine(self, count: int, offset: int) -> Matrix:
        checks.refuse_oversize_stack(count, self.nominal.size)
        nodes: list[scalars.Scalar] = [scalars.variable(k + offset) for k in range(self.own)]
        nodes += [scalars.change(each._node) for each in self.parameters]
        return varying.combination(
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
        if self.exact is not None and np.any(values != self.centres):
            program = Program(self.exact.roots, self.labels)
            found = program.run(lambda _, k: values[k], value)
            total = self.exact.about(self.nominal).value([found[k] for k in program.roots])
        else:
            sizes = np.subtract(self.nominal.shape[::-1], self.n)
            total = self.nominal + stack(self.terms, self.n, *sizes).combination(mu)
        if not is_finite(total):
            raise checks.BadValue(f"the model is not defined, or not finite, at {self.shown(mu)}")
        return total

    @quiet
    def is_defined_at(self, values: Array) -> bool:
        """Whether no divisor, root or logarithm leaves its domain on the way to these values."""
        if not (guards := self.guards):
            return True
        program = Program(guards, self.labels)
        found = program.run(lambda _, k: values[k], value)
        return not any(beyond for _, beyond in program.failures(found))

    def values_at(self, mu: Array) -> Array:
        """The terms' values. One at the end of a stated range is exactly that end."""
        values = self.centres + mu
        for k, parameter in enumerate(self.parameters, self.own):
            for end in parameter.range or ():
                if abs(values[k] - end) <= 2 * np.spacing(max(abs(end), abs(parameter.nominal))):
                    values[k] = end
        return values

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
                raise checks.BadValue(
                    f"this system has no white-noise model: {_fault(node)} "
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
        found["laws"], found["frozen"] = list(self.laws), list(self.frozen)
        found["approximated"] = list(self.approximated)
        if self.opened:
            found["opened"] = [self.opened.model.as_list(), list(map(blocks.stored, self.blocks))]
        found |= {key: steps_of(M.node) for key in _GRAPHS if (M := getattr(self, key)) is not None}
        return {key: each for key, each in found.items() if each}

    def restored(self, stored: dict[str, Any]) -> UncertainModel:
        """This, with what `stored` gave."""
        graphs = {key: varying.of_node(from_steps(stored[key])) for key in _GRAPHS if key in stored}
        parameters = tuple(stored.get("parameters", ()))
        sampled = frozenset(stored.get("sampled", ()))
        laws = tuple(
            (k, x if isinstance(x, float) else tuple(x)) for k, x in stored.get("laws", ())
        )
        names: Any = {key: tuple(stored.get(key, ())) for key in ("frozen", "approximated")}
        model = self._replace(parameters=parameters, sampled=sampled, laws=laws, **names, **graphs)
        if "opened" not in stored:
            return model
        inner, steps = stored["opened"]
        hidden = [blocks.restored(*each) for each in steps]
        shape = np.add(self.nominal.shape, blocks.port_counts(hidden)) - self.n
        return model.opened_as(UncertainModel.from_list(inner, shape.tolist()), hidden)

    def as_list(self) -> list[Any]:
        """All of it, as plain lists and arrays."""
        return [self.nominal, self.n, list(self.terms), self.stored()]

    @staticmethod
    def from_list(data: Sequence[Any], shape: Sequence[int]) -> UncertainModel:
        """That of `as_list`, for a system with so many outputs and inputs."""
        nominal, n, terms, dependence = data
        nominal = np.array(nominal, float).reshape(n + shape[0], n + shape[1])
        terms = filled_terms(terms, n, shape[1], shape[0])
        return UncertainModel(nominal, n, terms).restored(dependence)


def _fault(node: Node) -> str:
    if node.degree == np.inf:
        return "an algebraic loop passes through a term"
    if node.moves is not None:
        return "too many terms multiply one another"
    if node.degree > len(labels_of([node])):
        return "a term multiplies itself, so its variance does not decide the moments"
    return "in continuous time, a product of terms has no meaning"


def derived(
    S: Matrix, n: int, like: Sequence[tuple[float, str | None]], parameters: tuple[Parameter, ...]
) -> UncertainModel:
    """The model of a matrix whose terms have the variances and names in `like`."""
    S = lifted(S)
    labels = [*range(len(like) - len(parameters)), *parameters]
    checks.refuse_oversize_stack(len(labels), S.nominal.size)
    if all(node.op == "variable" for node in S.roots):
        known = {node.data[0]: D for node, D in zip(S.features, S.directions, strict=True)}
        jacobian: Any = [known.get(label, 0 * S.nominal) for label in labels]
    else:
        (jacobian,) = jacobians([S.node], labels)
    terms = tuple(whole_term(D, n, *each) for D, each in zip(jacobian, like, strict=True))
    return UncertainModel(
        S.nominal, n, terms, parameters, S if parameters or not S.is_affine else None
    )


def of_entries(entries: np.ndarray, n: int) -> UncertainModel:
    """The model of a matrix of nodes and floats."""
    parameters = parameters_in(entries)
    like = [(each.variance, each.name) for each in parameters]
    return derived(varying.of_entries(entries), n, like, parameters)


def of_block(block: Block) -> UncertainModel:
    """The model of one dynamic block or delay."""
    rows, columns = block.shape
    parameters = parameters_in(np.array([getattr(block, "theta", 0.0)], object))
    like = [(each.variance, each.name) for each in parameters]
    wires = np.roll(np.eye(rows + columns), columns, 1)
    ports = derived(wires, 0, like, parameters)
    return derived(*block.stand_in(), like, parameters).opened_as(ports, [block])


def before_sampling(model: UncertainModel) -> UncertainModel | None:
    """The continuous system that is stable exactly where this one is, if there is one."""
    n = model.n
    if model.continuous is None or model.exact is None:
        return None
    if (model.exact.about(model.nominal).constant != model.exact.constant)[:n, :n].any():
        return None  # The user has written to A since.
    like = [(term.variance, term.name) for term in model.terms]
    return derived(model.continuous, n, like, model.parameters)


def inherited(model: UncertainModel, operands: Sequence[UncertainModel]) -> UncertainModel:
    """A model whose NoiseTerms are those of the operands in turn, with what is known of each."""
    start, sampled, laws = 0, set[int](), list[tuple[int, Any]]()
    for each in operands:
        sampled.update(k + start for k in each.sampled)
        for k, law in each.laws:
            laws.append((k + start, tuple(j + start for j in law) if type(law) is tuple else law))
        start += each.own
    frozen = tuple(sorted({name for each in operands for name in each.frozen}))
    approximated = tuple(sorted({name for each in operands for name in each.approximated}))
    return model._replace(
        sampled=frozenset(sampled), laws=tuple(laws), frozen=frozen, approximated=approximated
    )


def assembled(
    operation: Callable[..., tuple[Matrix, int]],
    operands: Sequence[UncertainModel],
    further: Sequence[Parameter] = (),
    *,
    is_sampling: bool = False,
) -> UncertainModel:
    """The model of an operation that makes a matrix, and its number of states, from others.

    Their NoiseTerms stay apart, and their Parameters are shared. It may bring `further` ones.
    """
    operands = [each.without_blocks("this operation") for each in operands]
    offsets = np.cumsum([0, *(each.own for each in operands)]).tolist()
    pairs = list(zip(operands, offsets, strict=False))
    parameters = by_name([*further, *(x for each in operands for x in each.parameters)])
    like = [(term.variance, term.name) for each in operands for term in each.terms[: each.own]]
    # Sampling changes a variance. Where only one operand was sampled, the larger one counts.
    shared = [term for each in operands for term in each.terms[each.own :]]
    for x in parameters:
        variances = (term.variance for term in shared if term.name == x.name)
        like.append((max(variances, default=x.variance), x.name))
    S, n = operation(*(each.matrix(start) for each, start in pairs))
    result = inherited(derived(S, n, like, parameters), operands)
    if is_sampling:
        return result._replace(sampled=frozenset(range(result.own)), laws=())
    if result.is_affine or not result.own:
        return result
    white, _ = operation(*(each.matrix(start, as_noise=True) for each, start in pairs))
    return with_white(result, white)


def with_white(model: UncertainModel, S: Matrix) -> UncertainModel:
    white = lifted(substituted(S, {each: each.nominal for each in model.parameters}))
    return model._replace(white=None if white.is_affine else white)


def transformed(
    operation: Callable[..., Matrix], n: int, *operands: UncertainModel, is_sampling: bool = False
) -> UncertainModel:
    """The same, where the result is known to have n states."""
    return assembled(lambda *matrices: (operation(*matrices), n), operands, is_sampling=is_sampling)


def require_defined(model: UncertainModel) -> None:
    """Raise if the Parameters' stated ranges are found to leave the model's domain."""
    below, above = model.sides() * (np.arange(len(model.terms)) >= model.own)
    found = undefined_point(model.guards, model.labels, -below, above)
    if found and not model.is_defined_at(model.values_at(found[1])):
        node, point = found
        held = labels_of([node])
        what = {"log": "a logarithm's argument", "inverse": "the determinant of E"}.get(
            node.op, "a divisor"
        )
        what = "a root's argument" if node.op == "power" and node.data[0] > 0 else what
        raise checks.BadValue(
            f"the stated ranges hold a singularity of the model, such as a pole: {what} reaches "
            f"zero on the way to {model.shown(point * [x in held for x in model.labels])}. Narrow "
            "the range, with range=(low, high) if need be, so that it stays clear of that"
        )
