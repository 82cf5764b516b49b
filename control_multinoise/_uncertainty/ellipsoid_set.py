"""The ellipsoid from a log as an uncertainty set, which is norm-bounded uncertainty."""

from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .. import _deadline as deadline
from .._analysis.small_gain import SmallGainBracket, small_gain_bracket
from .._analysis.stability_margin import NOTHING_PROVED
from .._arguments.parsing import ParsedSystem
from .._family.loop import Loop, UncertainPlant
from .._family.norm_bounded import NormBounded
from .._linalg.dense import EPS, Array, eigenvalues, feedback_map
from .._meansquare.dynamics import Dynamics
from .._support import checks
from .._support.digits import rounded_down
from .._support.progress import Report
from .._synthesis.statefbk.guaranteed_cost import Guarantee, GuaranteedCost
from .._synthesis.statefbk.lq_cost import cost_matrix
from .._synthesis.statefbk.tradeoff_curve import BACKOFF, front
from ..ellipsoid import Ellipsoid
from ..errors import UnstabilizableError
from ..noise import outer_terms
from ..statesp import MultNoiseStateSpace, mnss
from .box import checked_decay
from .uncertainty_set import (
    MarginFields,
    Options,
    StateFeedback,
    explaining_refusal,
    rate_for_unit_time,
    require_nominally_stable,
)

# A direction may differ from the product of its factors by this fraction, which is a few roundings.
_ROUNDING = 1e-12
# Under a time limit, a gain may take this fraction of what is left.
_DESIGN_TIME = 0.6


def _lengths(region: Ellipsoid) -> tuple[Array, Array]:
    return np.linalg.norm(region.left, axis=0), np.linalg.norm(region.right, axis=1)


def _factors(parsed: ParsedSystem, rows: int, columns: int) -> tuple[Array, Array] | None:
    """U and V, if term (i, j) has the direction of column i of U times row j of V."""

    def row(i: int) -> Array:
        terms = parsed.terms[i * columns : (i + 1) * columns]
        found = np.zeros((columns, n, n + m))
        for G, term in zip(found, terms, strict=True):
            G[:, :n] = 0 if term.A is None else term.A
            G[:, n:] = 0 if not m or term.B is None else term.B.reshape(n, m)
        return found

    n, m = parsed.B.shape
    U = np.zeros((len(parsed.A), rows))
    j, r, c = np.unravel_index(np.abs(first := row(0)).argmax(), first.shape)
    V = first[:, r] / (first[j, r, c] or 1.0)
    for i in range(rows):
        U[:, i] = (directions := row(i))[j, :, c]
        product = U[:, i, None] * V[:, None]
        if (np.abs(directions - product) > _ROUNDING * np.abs(product).max(0)).any():
            return None
    return U, V


def _norm_bounded(parsed: ParsedSystem, region: Ellipsoid) -> NormBounded:
    G = np.hstack((parsed.A, parsed.B))
    left, right = _lengths(region)
    if not parsed.terms and np.array_equal(G, region.centre):
        return NormBounded(G, region.left * region.radius, region.right)
    is_plain = parsed.discrete and parsed.model.is_affine and not parsed.model.parameters
    variances = np.outer(left, right).ravel() ** 2
    if (
        is_plain
        and len(parsed.terms) == variances.size
        and np.allclose(parsed.variances, variances, _ROUNDING, 0)
        and (found := _factors(parsed, len(left), len(right)))
    ):
        return NormBounded(G, found[0] * left * region.radius, found[1] * right[:, None])
    origin = " from elsewhere" if len(parsed.terms) == variances.size else ""
    raise checks.BadValue(
        f"the region is about the {variances.size} terms of the system that estimate_model "
        f"gave with it, but this one has {len(parsed.terms) or 'no'} terms"
        f"{origin}. Pass that system, or a "
        "loop made from it in which nothing else is uncertain and no two terms multiply"
    )


def _require_method(method: str, allowed: tuple[str, ...]) -> None:
    if method not in allowed:
        raise checks.BadValue(
            f'method="{method}" is about boxes. For an ellipsoid, leave method out'
        )


class EllipsoidSet(NamedTuple):
    """An Ellipsoid on a model. `norm_bounded` is the true one, and `decay` a rate for each step."""

    parsed: ParsedSystem
    ellipsoid: Ellipsoid
    norm_bounded: NormBounded
    is_tolerance: bool
    decay: float

    @staticmethod
    def of(parsed: ParsedSystem, options: Options) -> "EllipsoidSet":
        is_tolerance = isinstance(options.bounds, Ellipsoid)
        ellipsoid = options.bounds if is_tolerance else options.weights
        other = options.weights if is_tolerance else options.bounds
        if other is not None and not (np.isscalar(other) and other == np.inf):
            raise checks.BadValue("give weights or bounds, not both: bounds fix the shape too")
        if checks.flag(options.one_sided, "one_sided"):
            raise checks.BadValue(
                "an ellipsoid has no sides, so one_sided=True has no meaning for it"
            )
        norm_bounded = _norm_bounded(parsed, ellipsoid)
        if options.integral_action is not None:
            integrators = parsed.integrators(options.integral_action)
            left, right = map(integrators.embedding, norm_bounded.G.shape)
            norm_bounded = NormBounded(
                integrators.appended(norm_bounded.G),
                left @ norm_bounded.U,
                norm_bounded.V @ right.T,
            )
        return EllipsoidSet(
            parsed, ellipsoid, norm_bounded, is_tolerance, checked_decay(parsed, options.decay)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.norm_bounded.n, self.parsed.B.shape[1]

    @property
    def _alpha_shifted(self) -> NormBounded:
        factor = np.exp(self.decay) * (1 + EPS) if self.decay else 1.0
        return NormBounded(
            self.norm_bounded.G * factor, self.norm_bounded.U * factor, self.norm_bounded.V
        )

    def _loop(self, K: Array) -> MultNoiseStateSpace:
        """As a system with an idle input, whose terms are still the ellipsoid's."""
        G, U, V = self.norm_bounded
        feedback = feedback_map(K)
        left, right = _lengths(self.ellipsoid)
        columns = U / (left * self.ellipsoid.radius)
        noise = outer_terms(columns, V @ feedback / right[:, None], np.outer(left, right) ** 2)
        return mnss(G @ feedback, np.zeros((len(G), 1)), dt=self.parsed.dt, noise=noise)

    def _margin_fields(
        self, K: Array, found: SmallGainBracket, cost: float | None = None
    ) -> MarginFields:
        (scale, method, P), Z = found
        # The deviation of each term for each unit of Z.
        sizes = self.ellipsoid.radius * np.outer(*_lengths(self.ellipsoid)).ravel()
        return {
            "scale": float(scale),
            "weights": sizes / sizes.size**0.5,
            "one_sided": False,
            "method": method or "nominal stability",
            "P": P,
            "worst_case": None if Z is None else Z.ravel() * sizes,
            "upper_scale": np.inf if Z is None else float(np.linalg.norm(Z, 2)),
            "loop": self._loop(K),
            "is_tolerance": self.is_tolerance,
            "decay": rate_for_unit_time(self.decay, self.parsed),
            "is_time_varying": True,
            "region": self.ellipsoid,
            "cost_bound": cost,
            "is_out_of_time": deadline.has_run_out(),
        }

    def margin(self, K: Array, method: str, Q: Array, rtol: float, report: Report) -> MarginFields:
        _require_method(method, ("auto",))
        centre = UncertainPlant.certain(self.norm_bounded.G, discrete=True)._replace(
            decay=self.decay
        )
        require_nominally_stable(Loop(centre, K), self.parsed)
        found = small_gain_bracket(self._alpha_shifted, K)
        if not (found.proof.scale or deadline.has_run_out()):
            raise LinAlgError(NOTHING_PROVED)
        return self._margin_fields(K, found)

    def _refusal(self, limit: float) -> UnstabilizableError:
        """With about how much data would do. The region shrinks as the root of that."""
        factor = limit**-2
        steps, lower = self.ellipsoid.steps, ""
        if not self.ellipsoid.left[-1].any():  # Some states are past values.
            lower = ". A lower order= gives a smaller region, around a rougher model"
        return UnstabilizableError(
            f"the region is too large: no gain is proved for more than {rounded_down(limit)} "
            f"times it. To cover all of it, log about {factor:.3g} times as much data of the same "
            f"kind, so {ceil(steps * factor):,} steps in place of {steps:,}, or use larger "
            f"inputs{lower}",
            limit,
        )

    def _most_robust(self, weight: Array, backoff: float) -> tuple[GuaranteedCost, Guarantee]:
        with explaining_refusal(self.decay / self.parsed.period):
            try:
                designer = GuaranteedCost(self._alpha_shifted, weight)
                with deadline.optional(_DESIGN_TIME):
                    scale = 1.0 if self.is_tolerance else designer.largest_scale(backoff)
                    return designer, designer.stabilizing(scale)
                return designer, designer.regulator()
            except UnstabilizableError as error:
                raise (self._refusal(error.limit) if error.limit else error) from None

    def _gain(self, found: Guarantee, weight: Array) -> StateFeedback:
        K, proof, cost = found
        is_whole = self.is_tolerance and proof.scale >= 1
        fields = self._margin_fields(
            K, small_gain_bracket(self._alpha_shifted, K, proof), cost if is_whole else None
        )
        loop = Dynamics(fields["loop"].A, None, True)
        return StateFeedback(K, cost_matrix(loop, K, weight), eigenvalues(loop.G), fields)

    def design(self, weight: Array, method: str, backoff: float, report: Report) -> StateFeedback:
        _require_method(method, ("auto", "direct"))
        return self._gain(self._most_robust(weight, backoff)[1], weight)

    def tradeoff(self, weight: Array, points: int, report: Report) -> list[StateFeedback]:
        designer, last = self._most_robust(weight, BACKOFF)
        scales = np.linspace(0, last.proof.scale, points)[1:-1]
        found = [designer.regulator(), last]
        for k, scale in enumerate(scales):
            report(f"designing gain {k + 1} of {len(scales)}", k / len(scales))
            with deadline.optional(_DESIGN_TIME):
                found += filter(None, [designer.cheapest(scale)] if scale else [])
        gains = [self._gain(each, weight) for each in found]
        return [gains[k] for k in front([(x.S.trace(), x.margin["scale"]) for x in gains])]
