"""A transfer function as a dense polynomial in s and in its atoms, with a bound on its error.

Multiplying the numerators and the denominator by one factor changes neither poles nor gains. So
divisors are cleared, and ``s^2 + s R / L + 1 / (L C)`` becomes ``L C s^2 + R C s + 1``. In discrete
time, ``z = (1 + s) / (1 - s)`` first takes the unit circle to the imaginary axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod

import numpy as np

from .._expressions import laurent, scalars
from .._expressions.intervals import ranges
from .._expressions.laurent import BASE, Atom, Laurent, exponents, is_division
from .._expressions.node import Node, labels_of, ordered
from .._expressions.program import Program
from .._linalg.dense import EPS, TINY, Array
from .exact_transfer_function import ExactTransferFunction
from .plant_matrix import deviations

# Terms this small beside the largest of their coefficient are what rounding has left in the model.
# They would raise the degrees, so they go into the bound on the error.
_NEGLIGIBLE = 1e-12
# A cell is split no nearer to its end than this fraction of its width.
_NEAREST_CUT = 0.02
# The most numbers in the dense polynomial: 40 MB.
_MOST_NUMBERS = 5_000_000


def _bilinear(n: int) -> np.ndarray:
    """The coefficients of ``(1 + s)^(n - k) (1 - s)^k`` in column k, as whole numbers."""
    plus, minus = np.array([1, 1], object), np.array([-1, 1], object)
    one = np.ones(1, object)
    return np.array(
        [reduce(np.convolve, [plus] * (n - k) + [minus] * k, one) for k in range(n + 1)]
    ).T


def _rounded(exact: ExactTransferFunction, unit: float) -> Laurent:
    """The polynomials in floats, with gains in `unit`, and s in one that evens out their sizes."""
    assert exact.polynomials is not None
    stack = np.array(list(exact.polynomials.values()), object)
    if exact.discrete:
        stack = _bilinear(exact.n) @ stack
    bits = np.array([int(x).bit_length() for x in np.abs(stack[..., 0]).max(0)])
    present = np.flatnonzero(bits)
    slope = round((bits[present[-1]] - bits[present[0]]) / max(present[-1] - present[0], 1))
    shifts = bits[present[0]] + slope * (np.arange(exact.n + 1) - present[0])
    lift = max(-int(shifts.min()), 0)
    divisors = np.array([1 << int(shift + lift) for shift in shifts], object)
    found = (stack * (1 << lift) / divisors[:, None]).astype(float)
    found[..., 1:] /= unit
    return dict(zip(exact.polynomials, found, strict=True))


def _sizes(polynomial: Laurent, factor: float = 1.0) -> Laurent:
    return {key: factor * np.abs(x) for key, x in polynomial.items()}


class _Clearing:
    """The true polynomials are `terms`, give or take `rest` at the sizes of the atoms."""

    def __init__(self, terms: Laurent, atoms: int) -> None:
        self.terms, self.atoms = terms, atoms
        self.rest = _sizes(terms, 2 * EPS)

    def _layers(self, atom: int) -> dict[int, Laurent]:
        """The terms by their exponent of one atom, without that atom."""
        found: dict[int, Laurent] = {}
        powers = exponents(self.terms, self.atoms)[:, atom].tolist()
        for power, (key, x) in zip(powers, self.terms.items(), strict=True):
            found.setdefault(power, {})[key - power * BASE**atom] = x
        return found

    def _floor(self) -> Array:
        """What is negligible in each coefficient. Numerators count beside the denominator."""
        largest = np.abs(list(self.terms.values())).max(0)
        return _NEGLIGIBLE * np.maximum(largest, largest[:, :1])

    def _neglect(self, sizes: Laurent, atom: int, power: int) -> None:
        self.rest = laurent.total(self.rest, laurent.product({power * BASE**atom: 1.0}, sizes))

    def _quotient(self, layer: Laurent, divisor: Laurent) -> Laurent:
        """By long division. Whether it is exact shows in the remainder."""
        lead, left, found = max(divisor), dict(layer), dict[int, Array]()
        own, other = exponents(layer, self.atoms), exponents(divisor, self.atoms)
        least, most = own.min(0) - other.min(0), own.max(0) - other.max(0)
        while left:
            key = max(left)
            x, powers = left.pop(key) / divisor[lead], exponents([key - lead], self.atoms)[0]
            if (least <= powers).all() and (powers <= most).all():
                found[key - lead] = x
                for each, y in divisor.items():
                    if each != lead:
                        left[key - lead + each] = left.get(key - lead + each, 0.0) - x * y
        return found

    def clear(self, atom: int, divisor: Laurent) -> None:
        """Multiply out an atom that is 1 / divisor, after cancelling it as often as it divides."""
        layers, floor = self._layers(atom), self._floor()
        rounding = 2 * (len(divisor) + 2) * EPS
        while (top := max(layers)) > min(*layers, 0):
            quotient = self._quotient(layers[top], divisor)
            negated = {key: -x for key, x in divisor.items()}
            remainder = laurent.total(layers[top], laurent.product(negated, quotient))
            if not all((np.abs(x) <= floor).all() for x in remainder.values()):
                break
            lost = laurent.product(_sizes(divisor, rounding), _sizes(quotient))
            lost = laurent.total(lost, _sizes(layers.pop(top), rounding), _sizes(remainder))
            self._neglect(lost, atom, top)
            layers[top - 1] = laurent.total(layers.get(top - 1, {}), quotient)
            self._neglect(_sizes(layers[top - 1], EPS), atom, top - 1)
        self.terms, sizes = {}, Laurent()
        for power in range(min(layers), top + 1):
            layer = layers.get(power, {})
            self.terms = laurent.total(laurent.product(divisor, self.terms), layer)
            sizes = laurent.total(laurent.product(_sizes(divisor), sizes), _sizes(layer))
            if len(sizes) * floor.size > _MOST_NUMBERS:
                raise OverflowError
        self.rest = laurent.product({-top * BASE**atom: 1.0}, self.rest)
        self._neglect(_sizes(sizes, rounding * (1 + top - min(layers))), atom, 0)

    def trim(self, atom: int) -> None:
        """Drop an atom's highest and lowest powers while they are negligible, and start at 0."""
        layers, floor = self._layers(atom), self._floor()
        for end in (max, min):
            while all((np.abs(x) <= floor).all() for x in layers[end(layers)].values()):
                self._neglect(_sizes(layers.pop(power := end(layers))), atom, power)
        step = BASE**atom
        # Only a negative power is cleared: a factor that can be zero must stay.
        lowest = min(*layers, 0)
        self.terms = {
            key + (power - lowest) * step: x
            for power, layer in layers.items()
            for key, x in layer.items()
        }
        self.rest = laurent.product({-lowest * step: 1.0}, self.rest)


def _reciprocal(atom: Atom, atoms: Sequence[Atom]) -> Node:
    """The atom with its divisor multiplied out. A determinant has tighter intervals that way."""
    terms = ((float(x), laurent.node_of(key, atoms)) for key, x in (atom.divisor or {}).items())
    found = scalars.product(atom.unit, scalars.power(scalars.total(terms), -1.0))
    return found if isinstance(found, Node) else atom.node


class PolynomialFamily:
    """`coefficients` has an axis of rising powers for each atom that varies, and then one for s.

    Its last axis has the denominator, and then the numerators in multiples of `unit`. It raises
    OverflowError if it is too large.
    """

    def __init__(self, exact: ExactTransferFunction, unit: float) -> None:
        atoms, self._sides = exact.atoms, exact.sides
        clearing = _Clearing(_rounded(exact, unit), len(atoms))
        for k, atom in reversed(list(enumerate(atoms))):
            if atom.divisor is not None:
                clearing.clear(k, {key: float(x) for key, x in atom.divisor.items()})
        for k in range(len(atoms)):
            clearing.trim(k)
        powers = exponents(clearing.terms, len(atoms))
        self.axes = np.flatnonzero(powers.max(0))
        stack = np.array(list(clearing.terms.values()))[:, ::-1]
        shape = (*(powers.max(0)[self.axes] + 1).tolist(), *stack.shape[1:])
        if prod(shape) > _MOST_NUMBERS or not np.isfinite(stack).all():
            raise OverflowError
        self.coefficients = np.zeros(shape)
        self.coefficients[tuple(powers[:, self.axes].T)] = stack if self.axes.size else stack[0]
        # Changing the basis of an axis rounds by less than this, for each of its coefficients.
        rounding = 6 * EPS * sum(shape[:-1])
        rest = laurent.total(clearing.rest, _sizes(clearing.terms, rounding))
        self._rest = np.array(list(rest.values()))[:, ::-1]
        self._rest_powers = exponents(rest, len(atoms))
        self._divided = [k for k, atom in enumerate(atoms) if atom.divisor is not None]
        cleared = {atoms[k].node.args[0] for k in self._divided}
        guards = [node for node in ordered(exact.M.roots) if node.is_partial]
        guards = [node for node in guards if not (is_division(node) and node.args[0] in cleared)]
        self._watched = [*(atom.node for atom in atoms), *guards]
        expanded = [_reciprocal(atoms[k], atoms) for k in self._divided]
        self._program = Program([*self._watched, *expanded], exact.labels)
        self._centres = np.array([atom.centre for atom in atoms])
        self._units = np.array([atom.unit for atom in atoms])
        self._labels = exact.labels
        variables = (node for node in self._program.nodes if node.op == "variable")
        nominal = {node.data[0]: float(node.nominal) for node in variables}
        self._nominal = np.array([nominal.get(label, 0.0) for label in exact.labels])

    @cached_property
    def holds(self) -> np.ndarray:
        """Which terms each atom depends on, and after the atoms each divisor or root."""
        own = (labels_of([node]) for node in self._watched)
        rows = [[label in held for label in self._labels] for held in own]
        return np.array(rows, bool).reshape(len(rows), len(self._labels))

    def ranges(self, low: Array, high: Array) -> tuple[Array, np.ndarray]:
        """The atoms on some cells, as an array (lower or upper, cell, atom).

        With that comes which of the rows of `holds` may be undefined on each cell.
        """
        if not self._program.roots:
            return np.zeros((2, len(low), 0)), np.zeros((len(low), 0), bool)
        ends = deviations(np.array([low, high]), self._sides)
        outward = np.array([-4, 4])[:, None, None]
        found = ranges(self._program, *(ends + outward * np.spacing(np.abs(ends))))
        found, expanded = np.split(found.transpose(1, 2, 0), [len(self._watched)], 2)
        found[0][:, self._divided] = np.fmax(found[0][:, self._divided], expanded[0])
        found[1][:, self._divided] = np.fmin(found[1][:, self._divided], expanded[1])
        atoms = (found[..., : len(self._units)] - self._centres) / self._units
        return atoms + outward * np.spacing(np.abs(atoms)), ~np.isfinite(found[1] - found[0])

    def middles(self, low: Array, high: Array) -> Array:
        """Where to split each term. A range of one sign is split at its geometric mean, since a
        time constant or a mass turns the phase by as much in each decade."""
        ends = self._nominal + deviations(np.array([low, high]), self._sides)
        moves = np.sign(ends[0]) * np.sqrt(ends[0] * ends[1]) - self._nominal
        found = moves / np.where(moves > 0, self._sides[1], self._sides[0])
        edge = _NEAREST_CUT * (high - low)
        return np.where(np.isfinite(found), found.clip(low + edge, high - edge), (low + high) / 2)

    def errors(self, ends: Array) -> Array:
        """For those ranges, each coefficient's error bound: (cell, power of s, column)."""
        most = np.log(np.abs(ends).max(0) + TINY)
        least = np.log(np.abs(ends).min(0) + TINY)
        logs = most @ self._rest_powers.clip(min=0).T + least @ self._rest_powers.clip(max=0).T
        # Twice that is ample for the rounding of the bound itself.
        return 2 * np.tensordot(np.exp(logs), self._rest, 1) + TINY
