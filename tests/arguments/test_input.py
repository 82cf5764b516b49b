"""Input as people type it: the same answer as from clean arrays, or a message with the cause."""

import copy
import tracemalloc

import control as ct
import numpy as np
import pytest
import reference as ref
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import control_multinoise as mn

CLEAN = dict(
    A=[[0, 1], [2, 1]], B=[[0], [1]], Q=[[2, 1], [1, 3]], R=[[1]], N=[[0], [1]],
    Ak=[[0, 0], [1, 0]], Bk=[[1], [1]], K=[[2, 1]],
)  # fmt: skip


def read_only(value):
    array = np.array(value, float)
    array.flags.writeable = False
    return array


FORMS = {
    "list": copy.deepcopy,
    "tuple": lambda value: tuple(map(tuple, value)),
    "int": np.array,
    "uint8": lambda value: np.array(value, np.uint8),
    "float32": lambda value: np.array(value, np.float32),
    "float": lambda value: np.array(value, float),
    "object": lambda value: np.array(value, object),
    "real complex": lambda value: np.array(value, complex),
    "matrix": lambda value: np.array(value).view(np.matrix),
    "csr": scipy.sparse.csr_matrix,
    "coo": scipy.sparse.coo_array,
    "fortran": lambda value: np.asfortranarray(value, float),
    "read-only": read_only,
    "squeezed": lambda value: np.squeeze(value),
}


def answers(A, B, Q, R, N, Ak, Bk, K, method):
    noise = mn.NoiseTerm(Ak, Bk, 0.01)
    loop = mn.mnss(A, B, noise=noise).closed_loop(K)
    return [
        mn.mlqr(A, B, Q, R, N, noise=noise, method=method)[0],
        mn.mdare(A, B, Q, R, N, noise=noise, method=method)[0],
        mn.mcare(A, B, Q, R, S=N, noise=noise, method=method)[0],
        mn.mdlyap(loop, Q, method=method),
        mn.robust_margin(A, B, K, noise=noise, method="shared", Q=Q).bounds,
        mn.robust_design(A, B, Q, R, N=N, noise=noise, method="auxiliary").K,
    ]


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_arrays(form, method):
    given = {name: FORMS[form](value) for name, value in CLEAN.items()}
    clean = {name: np.array(value, float) for name, value in CLEAN.items()}
    for found, expected in zip(
        answers(**given, method=method), answers(**clean, method=method), strict=True
    ):
        assert type(found) is np.ndarray
        assert_allclose(found, expected, rtol=1e-12)
    for name, value in given.items():
        value = value.toarray() if scipy.sparse.issparse(value) else value
        assert_array_equal(np.ravel(value), np.ravel(CLEAN[name]))


def test_shorthands():
    sys = ref.pendulum()
    K = mn.mlqr(sys, 3 * np.eye(2), [[2]])[0]
    rounded = 3 * np.eye(2) + [[0, 1e-15], [0, 0]]
    for call in (
        mn.mlqr(sys, 3, 2),
        mn.mlqr(sys, 3, 2, noise=[mn.entrywise_noise(ref.MASS), []]),
        mn.mlqr(sys, rounded, 2, None),
        mn.mlqr(sys, Q=3, R=2, N=0, dt=0.1),
        mn.mlqr(sys.nominal, 3, 2, noise=iter(sys.noise), dt=True),
    ):
        assert_allclose(call[0], K)
    assert mn.mlqr(2, [1, 1], 1, 1, noise=mn.NoiseTerm(B=[1, 0]))[0].shape == (2, 1)


def test_computed_weights_are_accepted():
    M = np.random.default_rng(0).standard_normal((2, 6)) * np.logspace(-6, 6, 6)
    Q = M.T @ np.diag([1, 3]) @ M  # Singular, badly scaled, and symmetric only to rounding.
    assert (Q != Q.T).any()
    assert_allclose(mn.mlqr(np.zeros((6, 6)), np.ones(6), Q, 1)[1], Q, rtol=1e-9)
    single = np.float32(M[:, 2:4].T) @ np.float32([[1, 1], [1, 1]]) @ np.float32(M[:, 2:4] / 3)
    assert_allclose(mn.mlqr(np.zeros((2, 2)), [1, 1], single, 1)[1], single, rtol=1e-5)


A, B, I = ref.PENDULUM_A, ref.PENDULUM_B, np.eye(2)
SYS, TERM, K = ref.pendulum(), mn.NoiseTerm(ref.MASS), [[100, 20]]
SHAPE, KIND = ct.ControlDimension, ct.ControlArgument
BAD = [
    (lambda: mn.mlqr([[1, np.nan], [0, 1]], B, I, 1), ValueError, "A must be finite"),
    (lambda: mn.mlqr(A, B, I, np.inf), ValueError, "R must be finite"),
    (lambda: mn.mlqr(ct.ss(np.nan, 1, 1, 0), 1, 1, noise=[]), ValueError, "A must be finite"),
    (lambda: mn.mlqr(A, B * 1j, I, 1), ValueError, "B has complex"),
    (lambda: mn.mlqr(A, B, [[1, 0.5], [0, 1]], 1), ValueError, "Q must be symmetric"),
    (lambda: mn.mdlyap(I / 2, [[1e12, 1], [0, 1e-12]]), KIND, "Q must be symmetric"),
    (lambda: mn.robust_design(SYS, -1, 1), ValueError, "Q must be positive semidefinite"),
    (lambda: mn.robust_design(SYS, np.diag([1e6, -1e-6]), 1), ValueError, "Q must be positive s"),
    (lambda: mn.mlqr(A, B, 1, -1), ValueError, "R must be positive semidefinite"),
    (lambda: mn.mlqr(A, np.ones((3, 1)), I, 1), SHAPE, r"B .*\(2, any\).*\(3, 1\)"),
    (lambda: mn.mlqr(np.ones((2, 3)), B, I, 1), SHAPE, r"A .*\(2, 2\).*\(2, 3\)"),
    (lambda: mn.mlqr(A, B, np.eye(3), 1), SHAPE, r"Q .*\(2, 2\).*\(3, 3\)"),
    (lambda: mn.mlqr(A, B, [1, 1], 1), SHAPE, r"Q .*\(2, 2\).*\(2,\)"),
    (lambda: mn.mlqr(A, B, I, I), SHAPE, r"R .*\(1, 1\).*\(2, 2\)"),
    (lambda: mn.mlqr(A, B, I, 1, I), SHAPE, r"N .*\(2, 1\).*\(2, 2\)"),
    (lambda: mn.mlqr([[1, 2], [3]], B, I, 1), SHAPE, "A has rows of different lengths"),
    (lambda: mn.mlqr(SYS, I, 1, integral_action=[1, 0]), SHAPE, r"Q .*\(3, 3\)"),
    (lambda: mn.mlqr(A, B, I), KIND, "R is missing"),
    (lambda: mn.mlqr(), KIND, "A is missing"),
    (lambda: mn.mlqr(SYS, I, 1, None, 5), KIND, "too many positional"),
    (lambda: mn.mlqr(SYS, I, 1, R=2), KIND, "R both by position and as a keyword"),
    (lambda: mn.mlqr("1 2; 3 4", B, I, 1), KIND, "A must be .* not a str"),
    (lambda: mn.mlqr(A, B, TERM, 1), KIND, "Q must hold real numbers, not NoiseTerm"),
    (lambda: mn.mlqr(ct.tf(1, [1, 1]), 1, 1), KIND, "not a TransferFunction"),
    (lambda: mn.mnss(ct.frd([1, 2], [1, 2])), KIND, "not a FrequencyResponseData"),
    (lambda: mn.mlqr(SYS, I, 1, noise=ref.MASS), KIND, "noise is a ndarray.*NoiseTerm"),
    (lambda: mn.mlqr(SYS, I, 1, noise=[TERM, [[0, 1]]]), KIND, r"noise\[1\] is a list"),
    (lambda: mn.mlqr(SYS, I, 1, noise="mass"), KIND, "noise is a str"),
    (
        lambda: mn.mlqr(SYS, I, 1, noise=mn.NoiseTerm(1)),
        SHAPE,
        r"A of noise\[0\].*\(2, 2\).*\(1, 1\)",
    ),
    (lambda: mn.mlqr(SYS, I, 1, noise=mn.NoiseTerm(B=I)), SHAPE, r"B of noise\[0\].*\(2, 1\)"),
    (lambda: mn.mlqr(SYS, I, 1, dt=0), ValueError, "dt=0 contradicts"),
    (lambda: mn.mlqr(SYS, I, 1, dt=0.2), ValueError, "dt=0.2 contradicts"),
    (lambda: mn.mnss(ct.ss(1, 1, 1, 0), dt=True), ValueError, "contradicts"),
    (lambda: mn.mlqr(A, B, I, 1, dt=-1), ValueError, "dt must be"),
    (lambda: mn.mlqr(SYS, I, 1, method="fast"), KIND, "unknown method 'fast'"),
    (lambda: mn.mlqr(SYS, I, 1, nosie=TERM), TypeError, "nosie"),
    (lambda: mn.mnss(A, B, nosie=TERM), TypeError, "nosie"),
    (lambda: mn.mnss(A), KIND, "B all zeros"),
    (lambda: mn.mnss(A, B, I), KIND, "got 3 arguments"),
    (lambda: mn.mdlyap(mn.mnss(-1, 1, dt=0), 1), ValueError, "use mclyap"),
    (lambda: mn.mean_square_abscissa(SYS), ValueError, "use mean_square_radius"),
    (lambda: mn.mdlyap(A - B @ K, 1, noise=mn.NoiseTerm(B=B)), ValueError, "closed_loop"),
    (lambda: mn.NoiseTerm(), ValueError, "at least one of A and B"),
    (lambda: mn.NoiseTerm(I, variance=-1), ValueError, "variance must not be negative"),
    (lambda: mn.NoiseTerm(I, variance=np.nan), ValueError, "variance must be finite"),
    (lambda: mn.NoiseTerm(I, variance=[1, 2]), SHAPE, "variance must be one number"),
    (lambda: mn.NoiseTerm(I, 25), SHAPE, "direction B"),
    (lambda: mn.NoiseTerm(I, name=3), KIND, "name must be a string"),
    (lambda: SYS.perturbed([1, 2]), SHAPE, r"mu .*\(1,\).*\(2,\)"),
    (lambda: SYS.closed_loop([1, 2, 3]), SHAPE, r"K .*\(1, 2\).*\(3,\)"),
    (lambda: mn.robust_margin(SYS.nominal, K), ValueError, "no noise terms"),
    (lambda: mn.robust_design(A, B, I, 1), ValueError, "no noise terms"),
    (lambda: mn.robust_margin(A, B, noise=TERM), SHAPE, "needs K"),
    (lambda: mn.robust_margin(SYS, K, weights=-1), ValueError, "weights must not be negative"),
    (lambda: mn.robust_margin(SYS, K, weights=[1, 2]), SHAPE, "weights must have one number"),
    (lambda: mn.robust_margin(ref.pendulum(0), K), ValueError, "pass weights="),
    (lambda: mn.robust_margin(SYS, K, method="direct"), KIND, "unknown method"),
    (lambda: mn.robust_margin(SYS, K, rtol=0), ValueError, "rtol must lie"),
    (lambda: mn.robust_margin(SYS, K, Q=0), ValueError, "Q must be positive definite"),
    (lambda: mn.robust_margin(SYS, K, one_sided="no"), ValueError, "one_sided must be True"),
    (lambda: mn.robust_design(SYS, I, 1, bounds=1e-300), ValueError, "out of range"),
    (lambda: mn.robust_design(SYS, I, 1, bounds=0), ValueError, "bounds are all zero"),
    (lambda: mn.robust_design(SYS, I, 1, bounds=1, weights=1), ValueError, "not both"),
    (lambda: mn.robust_design(SYS, I, 1, backoff=1), ValueError, "backoff must lie"),
    (lambda: mn.robust_design(SYS, I, 1, method="sdp"), KIND, "unknown method"),
]


@pytest.mark.parametrize(("call", "kind", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_oversize_is_refused_before_memory_is_taken():
    huge = scipy.sparse.eye(50_000)
    term = mn.NoiseTerm(np.ones((300, 300)))
    entry = mn.NoiseTerm(np.eye(300, k=299))
    A, B = np.eye(300), np.ones(300)
    tracemalloc.start()
    for call in (
        lambda: mn.mlqr(huge, huge, 1, 1),
        lambda: mn.mdlyap(np.broadcast_to(0.0, huge.shape), 1),
        lambda: mn.NoiseTerm(huge),
        lambda: mn.mlqr(A, B, 1, 1, noise=[term] * 2000),
        lambda: mn.robust_design(A, B, 1, 1, noise=[entry] * 2000, bounds=1),
    ):
        with pytest.raises(ValueError, match="size limit"):
            call()
    assert tracemalloc.get_traced_memory()[1] < 5e6
    tracemalloc.stop()
