"""Systems behind links that lose packets."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._arguments.parsing import with_any_states
from ._linalg.dense import Array
from ._model.interconnection.state_space import connected, is_declared, model_of, with_terms
from ._model.interconnection.wiring import Wiring, signals
from ._model.plain_systems import state_space, warn_of_no_noise
from ._model.uncertain_model import UncertainModel
from ._support import checks
from .noise import NoiseTerm, term_names, whole_term
from .statesp import MultNoiseStateSpace, mnss

__all__ = ["packet_loss"]


class _Link(NamedTuple):
    """The chance of a loss for each signal; and each packet's name, signals and chance."""

    loss: Array
    packets: list[tuple[str, Array, float]]

    @staticmethod
    def of(probability: Any, name: str, labels: list[str], kind: str, independent: bool) -> _Link:
        size = len(labels)
        if probability is None:
            return _Link(np.zeros(size), [])
        loss = checks.real_array(probability, name)
        loss = np.full(size, loss) if loss.ndim == 0 else checks.vector(loss, name, size, kind)
        if not ((loss >= 0) & (loss <= 1)).all():
            raise checks.BadValue(f"{name} must lie between 0 and 1, but is {loss}")
        if independent or not size:
            return _Link(loss, list(zip(labels, np.eye(size), loss.tolist(), strict=True)))
        if np.ptp(loss):
            raise checks.BadValue(f"{kind}s that are lost together need one probability")
        return _Link(loss, [(f"all {kind}s", np.ones(size), float(loss[0]))])

    def system(self, hold: bool) -> UncertainModel:
        """The link by itself. Its states are the last values of the signals that it holds."""
        I = np.eye(len(self.loss))
        held = I[(self.loss > 0) & hold]

        def matrix(arrived: Array, lost: Array) -> Array:
            return np.vstack((held, I)) @ np.hstack((lost[:, None] * held.T, np.diag(arrived)))

        terms = tuple(
            whole_term(matrix(mask, -mask), len(held), p * (1 - p), f"loss of {label}")
            for label, mask, p in self.packets
        )
        laws = tuple((k, p) for k, (*_, p) in enumerate(self.packets))
        return UncertainModel(matrix(1 - self.loss, self.loss), len(held), terms, laws=laws)


def _between(
    model: UncertainModel, before: UncertainModel, after: UncertainModel
) -> UncertainModel:
    """The three in series, with the states and terms of `model` first."""
    p, m = np.subtract(model.nominal.shape, model.n)
    # The parts' inputs are (m, m, p) long, and their outputs (p, m, p).
    inner = np.zeros((2 * m + p, 2 * p + m))
    inner[:m, p : p + m], inner[2 * m :, :p] = np.eye(m), np.eye(p)
    entry, leaving = np.eye(2 * m + p, m, -m), np.eye(p, 2 * p + m, p + m)
    wiring = Wiring([0, 1, 2], inner, entry, leaving, np.zeros((p, m)))
    return connected(wiring, [model, before, after])


def _with_products(system: MultNoiseStateSpace, link: _Link) -> UncertainModel:
    """Lost inputs that reach only B, with every product of two terms as a term of its own."""
    model = model_of(system * np.diag(1 - link.loss)).without_blocks("packet_loss")
    own, factors = system._model.as_white(np.s_[: system.nstates, system.nstates :], True)
    noise = list[NoiseTerm]()
    laws = list(model.laws)
    for label, inputs, p in link.packets:
        laws.append((model.own + len(noise), p))
        noise.append(NoiseTerm(None, system.B * inputs, p * (1 - p), f"loss of {label}"))
    # A loss also switches the input's own noise off.
    for j, (label, inputs, p) in enumerate(link.packets):
        for k, (name, term) in enumerate(zip(term_names(own), own, strict=True)):
            if (B := term.B * inputs).any():
                sources = factors[k] if k >= model.own else (k,)
                laws.append((model.own + len(noise), (*sources, model.own + j)))
                variance = term.variance * p * (1 - p)
                noise.append(NoiseTerm(None, B, variance, f"{name} times loss of {label}"))
    return with_terms(model, noise)._replace(laws=tuple(laws))


def packet_loss(
    sys: Any,
    probability: ArrayLike | None = None,
    *,
    outputs: ArrayLike | None = None,
    hold: bool = False,
    independent: bool = True,
) -> MultNoiseStateSpace:
    r"""Model a system whose inputs or outputs are lost at random in each step.

    With a loss probability p, the plant receives :math:`\gamma_t u_t` in place of the input
    :math:`u_t`, where :math:`\gamma_t` is 0 if the packet is lost and 1 if it arrives. That is a
    mean gain plus multiplicative noise:

    .. math::

        \gamma_t = (1 - p) + w_t, \qquad E[w_t^2] = p (1 - p)

    The result has exactly the mean and the covariance of the lossy system, and
    `monte_carlo_response` draws real losses for it. Additive noise on its outputs comes after the
    link, so it is never lost. The `limit` of an `UnstabilizableError` about it is a fraction of the
    variances ``p (1 - p)``, and not of the loss rate.

    Parameters
    ----------
    sys : control.StateSpace or MultNoiseTransferFunction
        A discrete-time system.
    probability : float or array_like, optional
        The probability that an input is lost, or one for each input. By default none is lost.
    outputs : float or array_like, optional
        The probability that an output is lost, or one for each output. By default none is lost.
    hold : bool, optional
        If True, a lost value is replaced by the last one that arrived. That adds a state for each
        signal that can be lost, after the system's own. By default it is replaced by zero.
    independent : bool, optional
        If True (the default), each signal travels in a packet of its own. If False, all inputs are
        lost together, and so are all outputs.

    Returns
    -------
    MultNoiseStateSpace
        The system with the mean matrices, and with a new `NoiseTerm` for each packet after the
        system's own NoiseTerms.

    Raises
    ------
    ValueError
        If the system is continuous-time, no probability is given, or one lies outside 0 to 1.

    See Also
    --------
    mlqr, mlqe, mlqg : Designs for the lossy system.
    monte_carlo_response

    Examples
    --------
    >>> lossy = mn.packet_loss(mn.mnss(2, 1), 0.2)
    >>> lossy.B, round(lossy.noise[0].variance, 9), lossy.noise[0].name
    (array([[0.8]]), 0.16, 'loss of u[0]')
    >>> mn.packet_loss(mn.mnss(2, 1), outputs=0.1, hold=True).state_labels
    ['x[0]', 'held y[0]']
    """
    system = mnss(state_space(with_any_states(sys)))
    if not checks.is_discrete(system.dt):
        raise checks.BadValue("packets are lost in discrete time: sample the system first")
    if probability is None and outputs is None:
        raise checks.BadValue("give the probability of a loss: for the inputs, or as outputs=")
    if not is_declared(sys):
        warn_of_no_noise("packet_loss", "StateSpace", "wrap the system in mn.mnss")
    names = signals(system)
    hold = checks.flag(hold, "hold")
    independent = checks.flag(independent, "independent")
    before = _Link.of(probability, "probability", names["inputs"], "input", independent)
    after = _Link.of(outputs, "outputs", names["outputs"], "output", independent)
    feedthroughs = np.array([system.D, *(term.D for term in system.noise)])[:, :, before.loss > 0]
    if not (hold or after.packets or system.parameters or feedthroughs.any()):
        return system._like(_with_products(system, before))
    model = _between(model_of(system), before.system(hold), after.system(hold))
    labelled = zip(names["inputs"] + names["outputs"], [*before.loss, *after.loss], strict=True)
    held = [f"held {label}" for label, loss in labelled if hold and loss]
    is_distinct = len({*names["states"], *held}) == model.n
    names["states"] = names["states"] + held if is_distinct else None
    return MultNoiseStateSpace(model, dt=system.dt, **names)
