"""The box of real parameters as an uncertainty set."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from .. import _deadline as deadline
from .._analysis.stability_margin import RTOL, Ask, Bracket, margin
from .._arguments.parsing import ParsedSystem, parse_own
from .._expressions.varying import block_matrix
from .._family.loop import Loop, UncertainPlant
from .._linalg.dense import Array, eigenvalues, feedback_map
from .._model.uncertain_model import transformed
from .._support.progress import Report
from .._support.time_base import timebase_hint
from .._synthesis.statefbk import methods, riccati_designs
from .._synthesis.statefbk.lq_cost import cost_matrix
from .._synthesis.statefbk.max_margin import Proved
from .._synthesis.statefbk.tradeoff_curve import curve
from ..noise import NoiseTerm
from ..statesp import MultNoiseStateSpace, mnss
from .block_set import margin_with_blocks
from .box import (
    Box,
    box_of,
    demanding,
    easiest_loop,
    for_the_paper,
    uncertain_plant,
    with_block_bounds,
)
from .uncertainty_set import (
    MarginFields,
    Options,
    StateFeedback,
    explaining_refusal,
    rate_for_unit_time,
    require_nominally_stable,
)
from .witness import warn_of_rounding, witness


def _closed_system(parsed: ParsedSystem, loop: Loop) -> MultNoiseStateSpace:
    """The loop as a system with an idle input, and its states as outputs."""
    model = parsed.model
    n, m = parsed.B.shape
    if model.exact is not None:

        def closed(S: Any) -> Any:
            return block_matrix([[S[:n, : n + m] @ feedback_map(loop.K), idle], [np.eye(n), idle]])

        idle = np.zeros((n, 1))
        model = transformed(closed, n, model)
        nominal = model.nominal.copy()
        nominal[:n, :n] = loop.F
        return MultNoiseStateSpace(model._replace(nominal=nominal), dt=parsed.dt)
    pairs = zip(loop.directions, parsed.terms, strict=True)
    noise = [NoiseTerm(A, None, term.variance, term.name) for A, term in pairs]
    return mnss(loop.F, np.zeros((n, 1)), dt=parsed.dt, noise=noise, dependence=model.stored())


class BoxSet(NamedTuple):
    """It `is_first_order` once one of the paper's methods has linearized the plant."""

    parsed: ParsedSystem
    box: Box
    plant: UncertainPlant
    is_first_order: bool = False

    @staticmethod
    def of(parsed: ParsedSystem, options: Options, is_for_design: bool) -> "BoxSet":
        if options.integral_action is not None:
            parsed = parsed.with_integrators(options.integral_action)
        parsed, weights = with_block_bounds(parsed, options.weights)
        parsed, bounds = with_block_bounds(parsed, options.bounds)
        box = box_of(parsed, weights, bounds, may_be_endless=is_for_design)
        plant = uncertain_plant(parsed, box.sides, options.one_sided)
        return BoxSet(parsed, box, demanding(plant, parsed, options.decay, options.time_varying))

    @property
    def shape(self) -> tuple[int, int]:
        return self.parsed.B.shape

    def _for_the_paper(self, method: str) -> "BoxSet":
        parsed, plant, is_first_order = for_the_paper(self.parsed, self.plant, method)
        return BoxSet(parsed, self.box, plant, is_first_order)

    def fields(self, loop: Loop, found: Bracket) -> MarginFields:
        parsed, box = self.parsed, self.box
        sides = box.sides[[1, 1]] if loop.one_sided else box.sides
        worst = witness(parsed.model, loop, found)
        scale, method, P = found.proof
        warn_of_rounding(found.rounding_effect, scale if box.is_tolerance else np.inf)
        return {
            "scale": float(scale),
            "weights": sides.min(0),
            "one_sided": loop.one_sided,
            "method": method or "nominal stability",
            "P": P,
            "worst_case": None if worst is None else worst.mu,
            "upper_scale": np.inf if worst is None else worst.scale,
            "loop": _closed_system(parsed, loop.without_decay),
            "is_tolerance": box.is_tolerance,
            "sides": sides if box.is_stated else None,
            "is_undefined": worst is not None and worst.is_undefined,
            "is_first_order": self.is_first_order,
            "decay": rate_for_unit_time(loop.plant.decay, parsed),
            "is_time_varying": loop.plant.is_time_varying,
            "is_borderline": worst is not None and worst.is_borderline,
            "is_out_of_time": deadline.has_run_out(),
        }

    def margin(self, K: Array, method: str, Q: Array, rtol: float, report: Report) -> MarginFields:
        own = self if method == "auto" else self._for_the_paper(method)
        parsed, box, plant, _ = own
        ask = Ask.BOTH if box.is_stated else Ask.VERDICT if box.is_tolerance else Ask.MARGIN
        if parsed.model.opened:
            return margin_with_blocks(parsed, box, ask, rtol, report, one_sided=plant.one_sided)
        loop = easiest = Loop(plant, K)
        is_plain = method == "auto" and not (len(K) or plant.decay or plant.is_time_varying)
        if is_plain and parsed.model.continuous is not None:
            easiest = easiest_loop(parsed, box.sides, plant.one_sided)
        require_nominally_stable(easiest, parsed)
        return own.fields(loop, margin(easiest, method, Q, rtol, ask, report))

    def _explaining(self) -> AbstractContextManager[None]:
        is_estimate = len(self.parsed.terms) == self.plant.G.size and self.plant.discrete
        hint = '. If the box is from estimate_model, region="ellipsoid" needs far less data'
        decay = self.plant.decay / self.parsed.period
        return explaining_refusal(decay, hint if is_estimate else "", timebase_hint(self.parsed.dt))

    def _gain(self, design: Proved, weight: Array) -> StateFeedback:
        loop = design.loop.without_decay
        S = cost_matrix(loop.nominal, loop.K, weight)
        return StateFeedback(loop.K, S, eigenvalues(loop.F), self.fields(*design))

    def design(self, weight: Array, method: str, backoff: float, report: Report) -> StateFeedback:
        own = self._for_the_paper(method) if method in riccati_designs.ALGORITHMS else self
        with self._explaining():
            found = methods.design(
                own.plant, weight, method, backoff, self.box.is_tolerance, report
            )
        with nullcontext() if self.box.is_tolerance else riccati_designs.advising_backoff():
            return own._gain(found, weight)

    def tradeoff(self, weight: Array, points: int, report: Report) -> list[StateFeedback]:
        with self._explaining():
            designs = curve(self.plant, weight, points, self.box.is_tolerance, report)
        # A gain on the way is not meant for the whole box. But stated ranges are worth a verdict.
        own = self._replace(box=self.box._replace(is_tolerance=self.box.is_stated))
        return [own._gain(each, weight) for each in designs]


def margin_of_design(system: MultNoiseStateSpace, box: Box, report: Report) -> MarginFields | None:
    """That of a loop which a tuning has proved for the box; None if nothing is uncertain."""
    parsed = parse_own(system)
    if not (box.sides.any() or parsed.model.dynamic_blocks):
        return None
    ask = Ask.BOTH if box.is_tolerance else Ask.MARGIN
    if parsed.model.opened:
        return margin_with_blocks(parsed, box, ask, RTOL, report)
    found = margin(
        easiest_loop(parsed, box.sides), "auto", np.eye(len(parsed.A)), RTOL, ask, report
    )
    plant = uncertain_plant(parsed, box.sides, False)
    return BoxSet(parsed, box, plant).fields(Loop(plant, parsed.B.T), found)
