"""A system in companion form, from its exact transfer function.

Between a fast lead and a slow plant, a mass changes the states' responses a millionfold more than
it changes the transfer function. No one basis then suits the whole box. The companion form is a
basis that moves with the terms, which the Lyapunov certificates and the optimizer need.
"""

from fractions import Fraction
from math import comb

import numpy as np

from .._expressions import laurent
from .._expressions.node import Node
from .._linalg.dense import EPS, TINY
from .._linalg.extended_precision import Precise
from .._linalg.rational import rational
from .exact_transfer_function import ExactTransferFunction

# The form has a copy of the states for each input. This many in all still suit a proof.
_MOST_STATES = 40
# The work that the transfer function may take, which is about two seconds.
_MOST_WORK = 3e10
# The most entries of all the directions. As many fractions take half a second.
_MOST_NUMBERS = 100_000


def _controller_forms(exact: ExactTransferFunction) -> dict[int, np.ndarray]:
    """For each monomial, its part of [A_delta B; C D], square and in fractions."""
    assert exact.polynomials is not None
    n, span = exact.n, range(exact.n + 1)
    polynomials = exact.polynomials
    if exact.discrete:  # From z to z - 1.
        shift = np.array(
            [[comb(n - j, k - j) if j <= k else 0 for j in span] for k in span], object
        )
        polynomials = {key: shift @ x for key, x in polynomials.items()}
    lead = Fraction(polynomials[0][0, 0])
    polynomials = {key: x / lead for key, x in polynomials.items()}
    direct = {key: -x[0, 1:] for key, x in polynomials.items() if x[0, 1:].any()}
    denominator = {key: x[:, :1] for key, x in polynomials.items()}
    numerators = {key: x[:, 1:] for key, x in polynomials.items()}
    outputs, inputs = max(exact.shape), min(exact.shape)
    states, I = n * inputs, np.eye(inputs, dtype=object)
    found = {}
    for key, rest in laurent.total(numerators, laurent.product(direct, denominator)).items():
        own = polynomials.get(key, 0 * polynomials[0])
        gains = np.vstack((rest[1:], own[:1, 1:])).reshape(n + 1, *exact.shape)
        gains = gains if exact.shape[0] == outputs else gains.swapaxes(1, 2)
        found[key] = S = np.zeros((states + outputs,) * 2, object)
        S[:inputs, :states] = np.kron(-own[1:, 0], I)
        S[states:, : states + inputs] = np.hstack(list(gains))
    found[0][inputs:states, : states - inputs] = np.eye(states - inputs, dtype=object)
    found[0][:inputs, states : states + inputs] = I
    return found


def companion(exact: ExactTransferFunction) -> tuple[list[Node], Precise, int] | None:
    """The features; the constant followed by their directions; and the number of states.

    It is None if that is too large. It may be the transposed system, which has the same gains.
    """
    states = exact.n * min(exact.shape)
    if states > _MOST_STATES or not exact.finished(_MOST_WORK):
        return None
    if len(exact.polynomials or ()) * (states + max(exact.shape)) ** 2 > _MOST_NUMBERS:
        return None
    forms = _controller_forms(exact)
    keys = [0, *(key for key, S in forms.items() if key and S.any())]
    features = [laurent.node_of(key, exact.atoms) for key in keys]
    stack = np.array([forms[key] for key in keys])
    try:
        high = stack.astype(float)
    except OverflowError:
        return None
    low = (stack - rational(high)).astype(float)
    precise = Precise(high, low, EPS * np.abs(low) + TINY * (stack != 0))
    return [x for x in features if isinstance(x, Node)], precise, states
