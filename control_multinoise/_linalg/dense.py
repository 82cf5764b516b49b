"""Small dense helpers. They call LAPACK directly, since the wrappers cost more than the work."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
Index = NDArray[np.intp]

EPS = float(np.finfo(float).eps)
# Stand-ins for zero and for infinity, with which products and sums stay finite.
TINY, HUGE = 1e-290, 1e100

# NumPy and SciPy each bring a BLAS with its own threads, and going back and forth between the
# two makes them fight for cores. Below this size neither starts threads; above, stay in NumPy.
_UNTHREADED = 32
# Relative to its diagonal, a little more than the rounding in a computed Gram matrix.
_RIDGE = 1e-13
# A series in a matrix of this size converges fast. After this many halvings no digit would be left.
_SMALL, _MOST_HALVINGS = 0.5, 60


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def quiet(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Silence NumPy's overflow warnings in code that tries things and checks what comes out."""

    @wraps(function)
    def quieted(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return quieted


def identity(rows: int, columns: int | None = None) -> Array:
    """An identity matrix that must not be written to."""
    return _small_identity(rows, columns) if rows <= _UNTHREADED else np.eye(rows, columns)


@lru_cache(maxsize=256)
def _small_identity(rows: int, columns: int | None) -> Array:
    matrix = np.eye(rows, columns)
    matrix.flags.writeable = False
    return matrix


def sym(X: Array) -> Array:
    """The symmetric part of a matrix, or of each in a stack."""
    return 0.5 * (X + X.swapaxes(-1, -2))


def hermitian(X: np.ndarray) -> np.ndarray:
    """The Hermitian part of a matrix, or of each in a stack."""
    return 0.5 * (X + adjoint(X))


def adjoint(X: np.ndarray) -> np.ndarray:
    """The conjugate transpose of a matrix, or of each in a stack."""
    return X.conj().swapaxes(-1, -2)


def norms(stack: Array) -> Array:
    """The Frobenius norm of each real matrix in a stack."""
    return np.sqrt(np.einsum("...ij,...ij->...", stack, stack))


def single(X: Array) -> Array:
    """X in single precision. The offset keeps products from going subnormal, which is slow."""
    return cast(Array, X.astype(np.float32) + np.float32(1e-12))


def norm(X: Array) -> float:
    """The Frobenius norm."""
    flat = X.ravel()
    return float(flat.dot(flat)) ** 0.5


def is_finite(X: Array) -> bool:
    """Whether no entry is NaN or infinite."""
    return bool(np.count_nonzero(np.isfinite(X)) == X.size)


def cholesky(X: Array) -> Array | None:
    """The lower Cholesky factor, or None if X is not positive definite."""
    if len(X) <= _UNTHREADED:
        factor, info = lapack.dpotrf(X, lower=1)
    else:
        try:
            factor = np.linalg.cholesky(X)
            info = 0
        except np.linalg.LinAlgError:
            return None
    # Some LAPACK builds let NaN through; it always reaches the last pivot.
    return factor if info == 0 and 0 < factor[-1, -1] < np.inf else None


def is_definite(X: Array, room: float = 0.0) -> bool:
    """Whether X stays positive definite when its diagonal shrinks by the fraction `room`."""
    if room:
        X = X * (1 - room * identity(len(X)))
    return cholesky(X) is not None


def is_regular(weight: Array) -> bool:
    """Whether a semidefinite weight is definite by more than its rounding."""
    return is_definite(weight, _RIDGE)


def solve_definite(H: Array, C: Array) -> Array | None:
    """Solve H X = C, or return None if H is not positive definite."""
    if len(H) <= _UNTHREADED and C.size <= _UNTHREADED**2:
        _, X, info = lapack.dposv(H, C)
        return X if info == 0 else None
    if cholesky(H) is None:
        return None
    scale = H.diagonal()[:, None] ** -0.5
    return scale * np.linalg.solve(H * scale * scale.T, C * scale)


def solve_semidefinite(H: Array, C: Array) -> Array:
    """Solve H X = C for a stack of semidefinite H, leaving X small where H is only rounding."""
    diagonal = np.einsum("...ii->...i", H)
    ridge = _RIDGE * diagonal + EPS * diagonal.max(-1, keepdims=True)
    scale = (diagonal + ridge)[..., None] ** -0.5
    scaled = (H + ridge[..., None] * identity(H.shape[-1])) * scale * scale.swapaxes(-1, -2)
    try:
        return scale * np.linalg.solve(scaled, C * scale)
    except np.linalg.LinAlgError:
        return np.full_like(C, np.nan)


def inverse(X: Array) -> Array:
    """The inverse of a matrix, or of each in a stack."""
    return np.asarray(np.linalg.inv(X), float)


def whitener(X: Array) -> Array | None:
    """W with W X W' = I, or None if X is not positive definite."""
    factor = cholesky(X)
    if factor is None:
        return None
    if len(X) <= _UNTHREADED:
        return lapack.dtrtri(factor, lower=1)[0]
    scale = X.diagonal() ** -0.5
    return np.linalg.inv(factor * scale[:, None]) * scale


def gram_root(X: Array) -> Array:
    """R with R R' = X, in any units. Eigenvalues that rounding made negative count as 0."""
    kept = np.flatnonzero(X.diagonal() > 0)
    root = np.sqrt(X.diagonal()[kept])
    values, vectors = np.linalg.eigh(X[np.ix_(kept, kept)] / np.outer(root, root))
    factor = np.zeros((len(X), len(kept)))
    factor[kept] = root[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return factor


def choleskys(stack: np.ndarray) -> np.ndarray:
    """The lower Cholesky factors of a Hermitian stack. Where one fails, its whole row is NaN."""
    try:
        return np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        factors = np.full_like(stack, np.nan)
    for row, matrices in enumerate(stack):
        with suppress(np.linalg.LinAlgError):
            factors[row] = np.linalg.cholesky(matrices)
    return factors


def whiteners(stack: np.ndarray) -> np.ndarray:
    """W with W X W* = I for each X of a Hermitian stack; NaN as for `choleskys`."""
    if stack.shape[-1] == 1:
        return np.where(stack.real > 0, stack.real, np.nan) ** -0.5
    factors = choleskys(stack)
    failed = ~np.isfinite(factors).all((-1, -2))
    factors[failed] = identity(stack.shape[-1])
    # With a unit diagonal no pivot can vanish, so the inverse does not raise.
    scale = 1 / np.einsum("...ii->...i", factors).real
    result = np.linalg.inv(factors * scale[..., None]) * scale[..., None, :]
    result[failed] = np.nan
    return result


def eigenvalues(A: Array) -> ComplexArray:
    """The eigenvalues of a finite matrix, always as complex numbers."""
    # Fast sampling puts A near the identity, which would drown the rest and defeat balancing.
    shift = float(sum(A.diagonal().tolist()) > len(A) / 2)
    if shift:
        A = A - identity(len(A))
    if len(A) <= _UNTHREADED:
        real, imaginary, _, _, info = lapack.dgeev(A, compute_vl=0, compute_vr=0)
        if info == 0:
            return real + shift + 1j * imaginary
    return np.linalg.eigvals(A).astype(complex) + shift


def spectral_size(sizes: Array) -> float:
    """The size of a non-negative matrix, in a way that its units do not change."""
    return float(np.abs(np.linalg.eigvals(sizes)).max())


def halvings(sizes: Array) -> int:
    """How often to halve a stack of matrices whose entries have these sizes, to make it small."""
    # A root of a power's norm is near the spectral radius, which does not depend on units.
    size = np.linalg.matrix_power(np.where(np.isfinite(sizes), sizes, 0), 8).sum(-1) ** (1 / 8)
    size = np.where(np.isfinite(size), size, 0).max(initial=0)
    return int(min(np.ceil(np.log2(max(size / _SMALL, 1))), _MOST_HALVINGS))


def largest_eigenvalue(X: Array) -> float:
    """The largest eigenvalue of a symmetric matrix; inf if an entry is not finite."""
    return float(np.linalg.eigvalsh(X)[-1]) if np.isfinite(X).all() else np.inf


def rounding(n: int) -> float:
    """The error allowed for in a product of three n-by-n matrices, relative to |A| |B| |C|."""
    return (2 * n**0.5 + 4) * EPS


def feedback_map(K: Array) -> Array:
    """The matrix that takes x to (x, u) under u = -K x."""
    return np.concatenate((identity(K.shape[1]), -K))


def split(S: Any, n: int) -> tuple[Any, Any, Any, Any]:
    """A, B, C and D of a matrix [A B; C D] with n states, or of each in a stack."""
    return S[..., :n, :n], S[..., :n, n:], S[..., n:, :n], S[..., n:, n:]


def transpose(X: Array) -> Array:
    """The transpose of a matrix, or of each in a stack."""
    return X.swapaxes(-1, -2)


def solve_each(T: np.ndarray, B: np.ndarray) -> np.ndarray:
    """inv(T) B for stacks, even if some T is singular."""
    try:
        return np.linalg.solve(T, B)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(T) @ B
