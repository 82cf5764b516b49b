"""Plain, slow references and shared plants. Nothing here calls the package's solvers."""

import itertools
import warnings

import mpmath
import numpy as np
import scipy.linalg
import scipy.optimize

import control_multinoise as mn

PENDULUM_A = np.array([[1, 0.1], [0.5, 1]])
PENDULUM_B = np.array([[0], [0.1]])
MASS = np.array([[0.0, 0], [1, 0]])


def pendulum(variance=1.0):
    return mn.mnss(
        PENDULUM_A, PENDULUM_B, dt=0.1, noise=mn.NoiseTerm(MASS, variance=variance, name="mass")
    )


def discrete(sys):
    return sys.dt is None or sys.dt != 0


def growth(A, dt):
    """Below zero exactly when A (or each of a stack) is stable."""
    poles = np.linalg.eigvals(A)
    return poles.real.max(-1) if dt == 0 else np.abs(poles).max(-1) - 1


def random_system(seed, n, m=1, on_A=1, on_B=0, joint=0, radius=0.8, dt=True):
    """A dense plant with the given spectral radius (continuous: abscissa `radius` - 1)."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A *= (radius if dt else 1) / np.abs(np.linalg.eigvals(A)).max()
    if not dt:
        A += (radius - 1 - growth(A, 0)) * np.eye(n)

    def draw(columns):
        return rng.standard_normal((n, columns)) / np.sqrt(n)

    B = draw(m)
    noise = [mn.NoiseTerm(A=draw(n)) for _ in range(on_A)]
    noise += [mn.NoiseTerm(B=draw(m)) for _ in range(on_B)]
    noise += [mn.NoiseTerm(draw(n), draw(m)) for _ in range(joint)]
    return mn.mnss(A, B, dt=dt, noise=noise)


def spring_chain(masses, damping, terms, dt=0):
    """Unit masses in a row, tied to a wall. The terms are the first springs' stiffnesses."""
    stretch = np.eye(masses) - np.eye(masses, k=-1)
    zero = np.zeros((masses, masses))
    stiffness = stretch.T @ stretch
    A = np.block([[zero, np.eye(masses)], [-stiffness, -damping * (stiffness + np.eye(masses))]])
    directions = [np.block([[zero, zero], [-np.outer(s, s), zero]]) for s in stretch[:terms]]
    B = np.eye(2 * masses)[:, -1:]
    if dt:
        A, B = scipy.linalg.expm(A * dt), B * dt
        directions = [dt * direction for direction in directions]
    return mn.mnss(A, B, dt=dt, noise=[mn.NoiseTerm(direction) for direction in directions])


def times(sys, factor):
    """The system with every variance multiplied by the factor."""
    noise = [mn.NoiseTerm(t.A, t.B, t.variance * factor, t.name, C=t.C, D=t.D) for t in sys.noise]
    return mn.mnss(sys, noise=noise)


def transformed(sys, T, inputs=None):
    """The system in the states T x and the inputs `inputs` * u."""
    inverse = np.linalg.inv(T)
    inputs = np.ones(sys.ninputs) if inputs is None else inputs
    noise = [mn.NoiseTerm(T @ t.A @ inverse, T @ t.B / inputs, t.variance) for t in sys.noise]
    return mn.mnss(T @ sys.A @ inverse, T @ sys.B / inputs, dt=sys.dt, noise=noise)


def loop_matrices(sys, K=None):
    K = np.zeros((sys.ninputs, sys.nstates)) if K is None else np.atleast_2d(K)
    return sys.A - sys.B @ K, [term.A - term.B @ K for term in sys.noise]


def kronecker(sys, K=None):
    """The drift and noise parts of the matrix that moves vec(E[x x']) forward."""
    F, directions = loop_matrices(sys, K)
    I = np.eye(len(F))
    drift = np.kron(F, F) - np.kron(I, I) if discrete(sys) else np.kron(F, I) + np.kron(I, F)
    noise = sum(
        (t.variance * np.kron(G, G) for t, G in zip(sys.noise, directions, strict=True)), 0 * drift
    )
    return drift, noise


def moment_rate(sys, K=None):
    """The mean-square radius, or the abscissa in continuous time."""
    return np.linalg.eigvals(sum(kronecker(sys, K))).real.max() + discrete(sys)


def is_stable(sys, K=None):
    return moment_rate(sys, K) < discrete(sys)


def stability_limit(sys, K=None):
    drift, noise = kronecker(sys, K)
    return 1 / np.linalg.eigvals(np.linalg.solve(-drift, noise)).real.max()


def lyapunov(sys, Q, K=None, trans=False):
    matrix = sum(kronecker(sys, K))
    return np.linalg.solve(matrix.T if trans else matrix, -np.ravel(Q)).reshape(sys.A.shape)


def riccati_blocks(sys, X, Q, R, N=None):
    A, B = sys.A, sys.B
    N = np.zeros(B.shape) if N is None else N
    if discrete(sys):
        xx, ux, uu = Q + A.T @ X @ A - X, N.T + B.T @ X @ A, R + B.T @ X @ B
    else:
        xx, ux, uu = Q + A.T @ X + X @ A, N.T + B.T @ X, R
    for term in sys.noise:
        A, B, variance = term.A, term.B, term.variance
        xx = xx + variance * A.T @ X @ A
        ux = ux + variance * B.T @ X @ A
        uu = uu + variance * B.T @ X @ B
    return xx, ux, uu


def riccati_residual(sys, X, Q, R, N=None):
    """The residual relative to X, and the gain that goes with X."""
    xx, ux, uu = riccati_blocks(sys, X, Q, R, N)
    K = np.linalg.solve(uu, ux)
    return np.linalg.norm(xx - ux.T @ K) / np.linalg.norm(X), K


def riccati_by_sdp(sys, Q, R, N=None):
    """The largest X for which the Riccati block matrix is semidefinite."""
    import cvxpy as cp

    X = cp.Variable(sys.A.shape, symmetric=True)
    xx, ux, uu = riccati_blocks(sys, X, Q, R, N)
    block = cp.bmat([[xx, ux.T], [ux, uu]])
    cp.Problem(cp.Maximize(cp.trace(X)), [(block + block.T) / 2 >> 0]).solve(solver="CLARABEL")
    return X.value


def stabilizability_slack(sys):
    """Positive exactly when a gain stabilizes in mean square (the Riccati inequality's dual)."""
    import cvxpy as cp

    n, m = sys.B.shape
    V, slack = cp.Variable((n + m, n + m), PSD=True), cp.Variable()
    G = np.hstack((sys.A, sys.B))
    change = G @ V @ G.T - V[:n, :n] if discrete(sys) else G @ V[:, :n] + V[:n] @ G.T
    for term in sys.noise:
        G = np.hstack((term.A, term.B))
        change = change + term.variance * G @ V @ G.T
    constraints = [(change + change.T) / 2 + slack * np.eye(n) << 0, cp.trace(V) == 1]
    cp.Problem(cp.Maximize(slack), constraints).solve(solver="CLARABEL")
    return slack.value


def loop_growth(sys, K, points):
    """Below zero at each row of `points` where the perturbed loop is stable."""
    F, directions = loop_matrices(sys, K)
    return growth(F + np.tensordot(points, np.array(directions), 1), sys.dt)


def attack(sys, K, bounds, one_sided=False, seed=0, samples=600):
    """The largest growth found in the open box: corners, faces, inside, then a local search."""
    rng = np.random.default_rng(seed)
    bounds = np.minimum(bounds, 1e9) * (1 - 1e-9)
    low, shape = (0 if one_sided else -1), (samples, len(bounds))
    corners, inside = rng.choice([low, 1.0], shape), rng.uniform(low, 1, shape)
    points = np.vstack((corners, inside, np.where(rng.random(shape) < 0.7, corners, inside)))
    for spread in (0.3, 0.1, 0.03, 0.01, 0.003):
        best = points[np.argsort(-loop_growth(sys, K, points * bounds))[:10]]
        near = np.repeat(best, 15, 0)
        points = np.vstack((best, np.clip(near + rng.normal(0, spread, near.shape), low, 1)))
    return loop_growth(sys, K, points * bounds).max()


def worst_cost(sys, K, Q, R, bounds, steps=9):
    """The largest trace of the cost matrix on a grid over the box."""
    F, directions = loop_matrices(sys, K)
    cost = Q + K.T @ R @ K
    worst = 0
    for mu in itertools.product(*(np.linspace(-b, b, steps) for b in bounds)):
        A = F + np.tensordot(mu, directions, 1)
        if growth(A, sys.dt) >= 0:
            return np.inf
        if discrete(sys):
            worst = max(worst, np.trace(scipy.linalg.solve_discrete_lyapunov(A.T, cost)))
        else:
            worst = max(worst, np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -cost)))
    return worst


def quadratic_stabilization(sys, rtol=1e-2):
    """The largest box that one gain and one Lyapunov matrix serve, by the usual LMI; the gain."""
    import cvxpy as cp

    n, m = sys.B.shape
    Y, L = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    slack, scale = cp.Variable(), cp.Parameter()
    constraints = [cp.trace(Y) == n]
    for signs in itertools.product((-1, 1), repeat=len(sys.noise)):
        shift = sum(s * (t.A @ Y - t.B @ L) for s, t in zip(signs, sys.noise, strict=True))
        closed = sys.A @ Y - sys.B @ L + scale * shift
        constraints.append(cp.bmat([[Y, closed.T], [closed, Y]]) >> slack * np.eye(2 * n))
    problem = cp.Problem(cp.Maximize(slack), constraints)
    low, high, gain = 1e-4, 1e2, None
    while high > low * (1 + rtol):
        scale.value = (low * high) ** 0.5
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver="CLARABEL")
        if slack.value is not None and slack.value > 1e-8:
            low, gain = scale.value, L.value @ np.linalg.inv(Y.value)
        else:
            high = scale.value
    return float(low), gain


def design_plant(seed):
    """An unstable plant with 2 to 4 states and 1 to 3 terms, each on both A and B."""
    rng = np.random.default_rng(seed)
    n, terms = rng.integers(2, 5), rng.integers(1, 4)
    inputs = rng.integers(1, 3) if terms > 1 else 1  # Two inputs could cancel a single term.
    return random_system(seed, n, inputs, on_A=0, joint=terms, radius=1.1)


def output_system(seed, n, m=2, p=2, dt=True, terms=4, radius=1.05):
    """A random plant with one term on each of A, B and C, and the rest on all four matrices."""
    rng = np.random.default_rng(seed)
    nominal = random_system(seed, n, m, radius=radius, dt=dt)
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}
    parts = ["A", "B", "C", *["ABCD"] * terms][:terms]
    noise = [
        mn.NoiseTerm(**{key: rng.standard_normal(shapes[key]) / n**0.5 for key in keys})
        for keys in parts
    ]
    C, D = rng.standard_normal((p, n)) / n**0.5, rng.standard_normal((p, m))
    return mn.mnss(nominal.A, nominal.B, C, D, dt, noise=noise)


def whole(term):
    return np.block([[term.A, term.B], [term.C, term.D]])


def plain_lqg_iteration(sys, Q, R, W, V, rtol=1e-12, steps=10**6):
    """The four coupled equations in discrete time, each right side taken as the next value."""
    A, B, C, n = sys.A, sys.B, sys.C, sys.nstates
    terms = np.array([whole(term) * term.variance**0.5 for term in sys.noise])
    turned = np.ascontiguousarray(terms.swapaxes(1, 2))
    cost, covariance = scipy.linalg.block_diag(Q, R), scipy.linalg.block_diag(W, V)
    G, H, I = np.hstack((A, B)), np.vstack((A, C)), np.eye(n)
    S, S_hat, P, P_hat = np.zeros((4, n, n))
    K, L = np.zeros(B.T.shape), np.zeros(C.T.shape)
    for _ in range(steps):
        reads, writes = np.vstack((I, -K)), np.hstack((I, -L))
        moments, costs = reads @ P_hat @ reads.T, writes.T @ S_hat @ writes
        moments[:n, :n] += P
        costs[:n, :n] += S
        X = cost + G.T @ S @ G + (turned @ costs @ terms).sum(0)
        Y = covariance + H @ P @ H.T + (terms @ moments @ turned).sum(0)
        K, L = np.linalg.solve(X[n:, n:], X[n:, :n]), np.linalg.solve(Y[n:, n:], Y[n:, :n]).T
        saved, learned, F, E = X[:n, n:] @ K, L @ Y[n:, :n], A - B @ K, A - L @ C
        before, S, P = S, X[:n, :n] - saved, Y[:n, :n] - learned
        S_hat, P_hat = E.T @ S_hat @ E + saved, F @ P_hat @ F.T + learned
        S, P = (S + S.T) / 2, (P + P.T) / 2
        if not np.linalg.norm(S - before) > rtol * np.linalg.norm(S):
            break
    return K, L, np.trace(Q @ (P + P_hat)) + np.trace(K.T @ R @ K @ P_hat)


def compensated_cost(sys, F, L, K, Q, R, W, V):
    """The average cost under z+ = F z + L y, u = -K z, by a Kronecker system; inf if unstable."""
    n = sys.nstates
    reads, writes = scipy.linalg.block_diag(np.eye(n), -K), scipy.linalg.block_diag(np.eye(n), L)
    A = writes @ whole(sys) @ reads + scipy.linalg.block_diag(np.zeros((n, n)), F)
    noise = [
        mn.NoiseTerm(writes @ whole(term) @ reads, variance=term.variance) for term in sys.noise
    ]
    loop = mn.mnss(A, np.zeros(len(A)), dt=sys.dt, noise=noise)
    if not is_stable(loop):
        return np.inf
    X = lyapunov(loop, scipy.linalg.block_diag(W, L @ V @ L.T))
    return np.vdot(X, scipy.linalg.block_diag(Q, K.T @ R @ K))


def static_problem(seed, n, m, p, dt=0):
    """An unstable (A, B, C) that some static output feedback, also given, is known to stabilize."""
    rng = np.random.default_rng(seed)
    F, B, C = (rng.standard_normal(shape) / n**0.5 for shape in ((n, n), (n, m), (p, n)))
    poles = np.linalg.eigvals(F)
    F = 0.9 * F / np.abs(poles).max() if dt else F - (poles.real.max() + 0.1) * np.eye(n)
    K = rng.standard_normal((m, p))
    while growth(F + B @ K @ C, dt) < 0:
        K *= -2
    return F + B @ K @ C, B, C, K


def best_static_norm(A, B, C, K, dt=0):
    """From a gain that stabilizes, by BFGS: the least H2 norm from noise on x to (x, u)."""
    I = np.eye(len(A))

    def cost(k):
        G = k.reshape(K.shape) @ C
        F = A - B @ G
        if growth(F, dt) >= 0:
            return 1e3, 0 * k
        solve = (
            scipy.linalg.solve_discrete_lyapunov if dt else scipy.linalg.solve_continuous_lyapunov
        )
        P, Y = (solve(M, X if dt else -X) for M, X in ((F.T, I + G.T @ G), (F, I)))
        slope = 2 * (G - B.T @ P @ (F if dt else I)) @ Y @ C.T
        return np.log(P.trace()), slope.ravel() / P.trace()

    return np.exp(scipy.optimize.minimize(cost, K.ravel(), jac=True, method="BFGS").fun / 2)


def riccati_in_many_digits(sys, K, Q, R, steps=8):
    """Newton's method in 80 digits from a stabilizing gain: the Riccati solution and its gain."""
    n, m = sys.B.shape
    pairs = [(i, j) for i in range(n) for j in range(i, n)]
    with mpmath.workdps(80):
        big = np.vectorize(mpmath.mpf, otypes=[object])
        G, K, weight = big(np.hstack((sys.A, sys.B))), big(K), big(scipy.linalg.block_diag(Q, R))
        terms = [(t.variance, big(whole(t)[:n])) for t in sys.noise]
        same = big(np.eye(n, n + m))

        def change(X):
            drift = G.T @ X @ G - same.T @ X @ same if sys.dt else G.T @ X @ same + same.T @ X @ G
            return drift + sum(variance * (H.T @ X @ H) for variance, H in terms)

        def unit(i, j):
            X = big(np.zeros((n, n)))
            X[i, j] = X[j, i] = mpmath.mpf(1)
            return X

        images = [change(unit(*pair)) for pair in pairs]
        for _ in range(steps):
            loop = np.vstack((big(np.eye(n)), -K))
            *columns, cost = [(loop.T @ M @ loop)[np.triu_indices(n)] for M in (*images, weight)]
            packed = mpmath.lu_solve(mpmath.matrix(np.array(columns).T.tolist()), (-cost).tolist())
            X = sum(unit(*pair) * value for pair, value in zip(pairs, packed, strict=True))
            H = change(X) + weight
            gain = mpmath.matrix(H[n:, n:].tolist()) ** -1 * mpmath.matrix(H[n:, :n].tolist())
            K = np.array(gain.tolist())
        mpmath.cholesky(mpmath.matrix(X.tolist()))  # Only the stabilizing solution is definite.
        return X.astype(float), K.astype(float)
