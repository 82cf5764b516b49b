"""NoiseTerm, and how a sequence of terms is fitted to a system and stacked for the kernels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from control import ControlArgument
from numpy.typing import ArrayLike
from scipy import sparse

from ._linalg.dense import Array, Index
from ._meansquare.directions import Directions, Entries
from ._support import checks

__all__ = ["NoiseTerm"]

# Up to this many states, dense products beat the overhead of sparse ones.
_ALWAYS_DENSE = 14


class _SparseMatrix(NamedTuple):
    """A matrix kept as its non-zero entries (`where` is their flat index), or whole (None).

    With a `column`, it is that times the row `values`.
    """

    shape: tuple[int, ...]
    where: Index | None
    values: Array
    column: Array | None = None

    def toarray(self) -> Array:
        array = self.values if self.column is None else self.column[:, None] * self.values
        if self.where is not None:
            array = np.zeros(self.shape)
            array.flat[self.where] = self.values
        array.flags.writeable = False
        return array.reshape(self.shape)


_NOWHERE = np.empty(0, np.intp)
_NOTHING = np.empty(0)


def _acts(block: _SparseMatrix | None) -> bool:
    return block is not None and block.values.size > 0 and bool(block.values.any())


def _sparse_matrix(value: Any, name: str, is_square: bool) -> _SparseMatrix:
    if sparse.issparse(value) and value.ndim == 2 and value.nnz <= 3 * max(value.shape):
        checks.refuse_oversize(value.shape, name)
        if is_square:
            checks.fitted_shape(value.shape, name, value.shape[0], value.shape[0])
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        values = checks.real_array(entries.data, name)
        where = entries.row.astype(np.intp) * value.shape[1] + entries.col
        return _SparseMatrix(value.shape, where[values != 0], values[values != 0])
    array = (
        checks.square(value, name) if is_square else checks.real_array(value, name, limited=True)
    )
    if array.ndim > 2 or array.size == 1:
        array = array.reshape(checks.fitted_shape(array.shape, name, None, None))
    # A sparse term costs the square of its entries, which must stay of the order of n**2.
    if max(array.shape) > _ALWAYS_DENSE and np.count_nonzero(array) <= 3 * max(array.shape):
        where = np.flatnonzero(array)
        return _SparseMatrix(array.shape, where, array.flat[where])
    array.flags.writeable = False
    return _SparseMatrix(array.shape, None, array)


class NoiseTerm:
    r"""One source of multiplicative noise: a scalar w that multiplies the state and the input.

    With one term for each index k, a system follows

    .. math::

        \begin{aligned}
        x_{t+1} &= A x + B u + \sum_k w_k (A_k x + B_k u) \\
        y       &= C x + D u + \sum_k w_k (C_k x + D_k u)
        \end{aligned}

    The matrices :math:`A_k, B_k, C_k, D_k` are the term's *directions*: they say which entries of
    the system's matrices w moves, and by how much.

    Functions about noise, such as `mlqr`, take w to be white noise with zero mean. Functions about
    robustness, such as `robust_margin`, take it to be an unknown constant, which they call
    ``mu[k]``. A term cannot be changed once it is made.

    Parameters
    ----------
    A, B : array_like, optional
        The directions in which w moves the system's A and B, by default zero. A matrix with few
        non-zero entries is stored and used as sparse, however it is given.
    variance : float, optional
        The variance of w (in continuous time, its intensity). The default is 1.
    name : str, optional
        The name that printouts and plots show.
    C, D : array_like, optional
        The directions in which w moves C and D, by default zero. Give at least one of the four.

    Raises
    ------
    ValueError
        If no direction is given, or the variance is negative.

    See Also
    --------
    Parameter : An uncertain physical constant, with which to write the model's formulas.
    entrywise_noise, covariance_noise : Make terms from the variances of the matrices' entries.
    mnss : Make a system with such terms.

    Examples
    --------
    >>> mass = mn.NoiseTerm(A=[[0, 0], [1, 0]], variance=25, name="mass")
    >>> mass.variance, mass.B
    (25.0, None)
    """

    __slots__ = ("_A", "_B", "_C", "_D", "name", "variance")
    _A: _SparseMatrix | None
    _B: _SparseMatrix | None
    _C: _SparseMatrix | None
    _D: _SparseMatrix | None
    variance: float
    name: str | None

    def __init__(
        self,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        variance: float = 1.0,
        name: str | None = None,
        *,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
    ) -> None:
        if A is None and B is None and C is None and D is None:
            raise checks.BadValue(
                "a NoiseTerm needs a direction: give at least one of A and B, or C or D"
            )
        if name is not None and not isinstance(name, str):
            raise ControlArgument(f"name must be a string, not {type(name).__name__}")
        variance = checks.number(variance, "variance")
        if variance < 0:
            raise checks.BadValue(f"variance must not be negative, but is {variance:g}")
        on_A = None if A is None else _sparse_matrix(A, "the noise direction A", True)
        on_B = None if B is None else _sparse_matrix(B, "the noise direction B", False)
        if on_A is not None and on_B is not None:
            shape = checks.fitted_shape(on_B.shape, "the noise direction B", on_A.shape[0], None)
            on_B = on_B._replace(shape=shape)
        on_C = None if C is None else _sparse_matrix(C, "the noise direction C", False)
        on_D = None if D is None else _sparse_matrix(D, "the noise direction D", False)
        self._fill(on_A, on_B, on_C, on_D, variance, name)

    def _fill(self, *values: Any) -> NoiseTerm:
        for slot, value in zip(("_A", "_B", "_C", "_D", "variance", "name"), values, strict=True):
            object.__setattr__(self, slot, value)
        return self

    @property
    def A(self) -> Any:
        """The direction on A, as a read-only array, or None."""
        return None if self._A is None else self._A.toarray()

    @property
    def B(self) -> Any:
        """The direction on B, as a read-only array, or None."""
        return None if self._B is None else self._B.toarray()

    @property
    def C(self) -> Any:
        """The direction on C, as a read-only array, or None."""
        return None if self._C is None else self._C.toarray()

    @property
    def D(self) -> Any:
        """The direction on D, as a read-only array, or None."""
        return None if self._D is None else self._D.toarray()

    def _outputs(self) -> dict[str, Any]:
        """The directions on C and D that are not zero. A zero one fits a system of any size."""
        pairs = ("C", self._C), ("D", self._D)
        return {key: block.toarray() for key, block in pairs if block and _acts(block)}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a NoiseTerm is immutable: make a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("a NoiseTerm is immutable")

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        outputs = self._outputs() or ({"C": 0} if self._A is None and self._B is None else {})
        maker = partial(type(self), **outputs) if outputs else type(self)
        return maker, (self.A, self.B, self.variance, self.name)

    def __deepcopy__(self, memo: Any) -> NoiseTerm:
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NoiseTerm):
            return NotImplemented
        return (
            (self.variance, self.name) == (other.variance, other.name)
            and np.array_equal(self.A, other.A)
            and np.array_equal(self.B, other.B)
            and all(
                np.array_equal(self._outputs().get(k, 0), other._outputs().get(k, 0)) for k in "CD"
            )
        )

    def __hash__(self) -> int:
        return hash((self.variance, self.name))

    def __repr__(self) -> str:
        parts = [
            f"{key}={M.tolist()}"
            for key, M in (("A", self.A), ("B", self.B))
            if M is not None and M.size
        ]
        if not (parts or self._outputs()):
            parts = ["D=0"]  # A term of a system without states may have no effect.
        parts.append(f"variance={self.variance!r}")
        if self.name is not None:
            parts.append(f"name={self.name!r}")
        parts += [f"{key}={M.tolist()}" for key, M in self._outputs().items() if M.size]
        return f"NoiseTerm({', '.join(parts)})"


def checked_terms(
    noise: Any, nstates: int, ninputs: int | None, noutputs: int | None = None
) -> tuple[NoiseTerm, ...]:
    """The terms of a `noise=` argument, checked against a system's size.

    `ninputs` is None for a bare A, where a direction on B has nothing to act on. `noutputs` is
    None where there are no outputs, so that directions on C and D do not matter.
    """
    if noise is None:
        return ()
    if isinstance(noise, NoiseTerm):
        noise = (noise,)
    if isinstance(noise, (str, np.ndarray, Mapping, set)) or not isinstance(noise, Iterable):
        raise _not_a_term("noise", noise)
    terms = tuple(noise)
    if not all(isinstance(term, NoiseTerm) for term in terms):
        terms = tuple(term for item in terms for term in (item if _holds_terms(item) else [item]))
    on_A, on_B = (nstates, nstates), (nstates, ninputs)
    for k, term in enumerate(terms):
        if not isinstance(term, NoiseTerm):
            raise _not_a_term(f"noise[{k}]", term)
        if term._A is not None and term._A.shape != on_A:
            checks.fitted_shape(term._A.shape, f"the direction A of noise[{k}]", *on_A)
        if term._B is not None and term._B.shape != on_B:
            if ninputs is None and term._B.values.any():
                raise checks.BadValue(
                    f"noise[{k}] acts on B, but only A was given. For a loop under a gain K, pass "
                    "mnss(A, B, noise=noise).closed_loop(K), which keeps the input noise"
                )
            checks.fitted_shape(term._B.shape, f"the direction B of noise[{k}]", *on_B)
        for key, block, columns in (("C", term._C, nstates), ("D", term._D, ninputs)):
            if noutputs is not None and block and _acts(block):
                name = f"the direction {key} of noise[{k}]"
                checks.fitted_shape(block.shape, name, noutputs, columns)
    return terms


def _holds_terms(item: Any) -> bool:
    return isinstance(item, (list, tuple)) and all(isinstance(term, NoiseTerm) for term in item)


def _not_a_term(name: str, value: Any) -> ControlArgument:
    return ControlArgument(
        f"{name} is a {type(value).__name__}, but noise must be a NoiseTerm or a sequence of "
        "them; wrap a matrix as NoiseTerm(A=matrix) or NoiseTerm(B=matrix)"
    )


def filled_terms(
    terms: Sequence[NoiseTerm], nstates: int, ninputs: int, noutputs: int
) -> tuple[NoiseTerm, ...]:
    """Checked terms with all four directions present and 2-D."""
    shapes = [(rows, columns) for rows in (nstates, noutputs) for columns in (nstates, ninputs)]
    zeros = [_SparseMatrix(shape, _NOWHERE, _NOTHING) for shape in shapes]

    def filled(term: NoiseTerm) -> NoiseTerm:
        pairs = zip((term._A, term._B, term._C, term._D), zeros, strict=True)
        blocks = (
            _SparseMatrix(zero.shape, *own[1:]) if own and _acts(own) else zero
            for own, zero in pairs
        )
        return object.__new__(NoiseTerm)._fill(*blocks, term.variance, term.name)

    return tuple(map(filled, terms))


def has_output(term: NoiseTerm) -> bool:
    """Whether a term acts on C or D."""
    return _acts(term._C) or _acts(term._D)


def with_variance(term: NoiseTerm, variance: float) -> NoiseTerm:
    return object.__new__(NoiseTerm)._fill(term._A, term._B, term._C, term._D, variance, term.name)


def without_outputs(term: NoiseTerm) -> NoiseTerm:
    """The term without its directions on C and D, for bare matrices."""
    return object.__new__(NoiseTerm)._fill(term._A, term._B, None, None, term.variance, term.name)


def whole_direction(term: NoiseTerm) -> Array:
    """[A B; C D] of a filled term."""
    return np.block([[term.A, term.B], [term.C, term.D]])


def whole_term(S: Array, n: int, variance: float, name: str | None) -> NoiseTerm:
    """The filled term of a direction [A B; C D] with n states."""
    S = S + 0.0  # Turns -0 into 0.
    term = NoiseTerm(S[:n, :n], S[:n, n:], variance, name, C=S[n:, :n], D=S[n:, n:])
    return filled_terms([term], n, S.shape[1] - n, len(S) - n)[0]


def entry_term(
    side: str, shape: tuple[int, ...], where: int, variance: float, name: str
) -> NoiseTerm:
    """The term for one entry of "A" or "B", made without a matrix of the full size."""
    block = _SparseMatrix(shape, np.array([where]), np.ones(1))
    directions = (block, None) if side == "A" else (None, block)
    return object.__new__(NoiseTerm)._fill(*directions, None, None, variance, name)


def outer_terms(columns: Array, rows: Array, variances: Array) -> list[NoiseTerm]:
    """A term on [A B] for each column times each row. They share those, to save room."""
    n = len(columns)
    width = rows.shape[1]
    sides = [(row[:n], row[n:]) for row in rows.copy()]
    return [
        object.__new__(NoiseTerm)._fill(
            _SparseMatrix((n, n), None, on_A, column),
            _SparseMatrix((n, width - n), None, on_B, column) if width > n else None,
            None,
            None,
            variance,
            None,
        )
        for column, its_variances in zip(columns.T.copy(), variances.tolist(), strict=True)
        for (on_A, on_B), variance in zip(sides, its_variances, strict=True)
    ]


def term_names(terms: Sequence[NoiseTerm]) -> tuple[str, ...]:
    """A distinct name for each term, for printouts and plots."""
    counts = Counter(term.name for term in terms)
    return tuple(
        f"{term.name or 'mu'}[{k}]" if not term.name or counts[term.name] > 1 else term.name
        for k, term in enumerate(terms)
    )


def _dense_stack(terms: Sequence[NoiseTerm], n: int, shape: tuple[int, int]) -> Directions:
    checks.refuse_oversize_stack(len(terms), shape[0] * shape[1])
    dense = np.zeros((len(terms), *shape))
    corners = [dense[:, :n, :n], dense[:, :n, n:]]
    if shape[0] > n:
        corners += [dense[:, n:, :n], dense[:, n:, n:]]
    for k, term in enumerate(terms):
        for corner, block in zip(corners, (term._A, term._B, term._C, term._D), strict=False):
            if block is not None and block.where is not _NOWHERE and corner.size:
                is_whole = block.where is None and block.column is None
                corner[k].flat = block.values if is_whole else block.toarray()
    return Directions(len(terms), dense, np.arange(len(terms)))


def stack(terms: Sequence[NoiseTerm], nstates: int, ninputs: int, noutputs: int = 0) -> Directions:
    """The directions [A_k B_k; C_k D_k] of checked terms, without the parts that have no size."""
    n = nstates
    shape = (nstates + noutputs, nstates + ninputs)
    if n <= _ALWAYS_DENSE:
        return _dense_stack(terms, n, shape)
    sides = [
        ([getattr(term, key) for term in terms], top, height, start, width)
        for keys, top, height in ((("_A", "_B"), 0, n), (("_C", "_D"), n, noutputs))
        for key, start, width in zip(keys, (0, n), (n, ninputs), strict=True)
        if height and width
    ]
    whole = sorted(
        {k for blocks, *_ in sides for k, b in enumerate(blocks) if b and b.where is None}
    )
    checks.refuse_oversize_stack(len(whole), shape[0] * shape[1])
    dense = np.zeros((len(whole), *shape))
    found = []
    for blocks, top, height, start, width in sides:
        corner = dense[:, top : top + height, start : start + width]
        for slot, k in enumerate(whole):
            block = blocks[k]
            blocks[k] = None
            if block is None or block.where is _NOWHERE:
                continue
            if block.where is None:
                corner[slot] = block.toarray().reshape(height, width)
            else:
                corner[slot].flat[block.where] = block.values
        rest: list[Any] = [(k, *b[1:3]) for k, b in enumerate(blocks) if b and b.values.size]
        if rest:
            owners, where, values = zip(*rest, strict=True)
            row, column = np.divmod(np.concatenate(where), width)
            owner = np.repeat(owners, list(map(len, where)))
            found.append((owner, row + top, column + start, np.concatenate(values)))
    entries = None
    if found:
        columns = [np.concatenate(part) for part in zip(*found, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        entries = Entries(*(column[order] for column in columns))
        checks.refuse_oversize_stack(1, int((np.bincount(entries.term) ** 2).sum()))
    return Directions(len(terms), dense, np.array(whole, np.intp), entries)
