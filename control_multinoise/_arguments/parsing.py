"""The one argument parser behind every function that takes a system or bare matrices."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import numpy as np
from control import (
    ControlArgument,
    ControlDimension,
    InputOutputSystem,
    StateSpace,
    TransferFunction,
)

from .._linalg.dense import Array, norm, quiet
from .._lti.integral_action import Integrators
from .._meansquare.directions import Directions
from .._meansquare.dynamics import Dynamics
from .._meansquare.noise_free import slycot_module
from .._model import construction
from .._model.interconnection.state_space import (
    frozen_in,
    is_declared,
    model_of,
    with_integrators,
    with_terms,
)
from .._model.plain_systems import state_space, warn_of_no_noise
from .._model.uncertain_model import UncertainModel
from .._support import checks
from .._support.time_base import agreed_timebase, warn_of_default_timebase, warn_of_no_timebase
from .._support.warning import caution, listed
from ..errors import UnstabilizableError, UnstableError
from ..noise import NoiseTerm, checked_terms, stack, without_outputs
from ..parameters import entries, nominal_of
from ..statesp import mnss

LARGEST = 1e50


class ParsedSystem(NamedTuple):
    """A system as checked arrays. B has no columns where the question has no inputs.

    `terms` are as the question reads them, and `model` is all that was given. For bare matrices
    that are read as noise, its terms are not filled, which would take longer than a small equation.
    """

    A: Array
    B: Array
    terms: tuple[NoiseTerm, ...]
    dt: Any
    model: UncertainModel
    laws: Mapping[int, Any] = MappingProxyType({})  # As in `UncertainModel`.

    @property
    def discrete(self) -> bool:
        return checks.is_discrete(self.dt)

    @property
    def period(self) -> float:
        """The time that a step takes; 1 if that is not known, and in continuous time."""
        return float(self.dt or 1)

    @property
    def tolerances(self) -> list[str]:
        """The Parameters that have a range, but no variance of their own."""
        parameters = self.model.parameters
        return [each.name for each in parameters if each.variance and not each._has_own_variance]

    def noise_remark(self) -> str:
        """A sentence for the user who meant those as constants."""
        return (
            f"The tolerance of {listed(self.tolerances)} is read here as white noise, which takes "
            "a new value at every instant, and not as an unknown constant"
        )

    @contextmanager
    def explaining_noise(self) -> Iterator[None]:
        """Add that sentence to a refusal for which the noise may be to blame."""
        try:
            yield
        except (UnstableError, UnstabilizableError) as error:
            is_nominal = isinstance(error, UnstabilizableError) and not error.limit
            if self.tolerances and not is_nominal:
                advice = "For constants, use robust_design, robust_lqg or robust_margin"
                error.args = (f"{error}. {self.noise_remark()}. {advice}",)
            raise

    def integrators(self, integral_action: Any) -> Integrators:
        """Those of the C that a user gave."""
        C = checks.matrix(integral_action, "integral_action", None, len(self.A))
        return Integrators(C, self.discrete)

    def with_integrators(self, integral_action: Any) -> "ParsedSystem":
        model = with_integrators(self.model, self.integrators(integral_action))
        return ParsedSystem(*model.matrices()[:2], model.terms, self.dt, model)

    @property
    def variances(self) -> Array:
        return np.array([term.variance for term in self.terms], float)

    def directions(self) -> Directions:
        """The stacked [A_k B_k]."""
        return stack(self.terms, *self.B.shape)

    def whole(self) -> tuple[Array, Directions]:
        """[A B; C D] of a system, and its stacked directions."""
        n = len(self.A)
        S = self.model.nominal
        return S, stack(self.terms, n, S.shape[1] - n, len(S) - n)

    @quiet
    def dynamics(self) -> Dynamics:
        """The second-moment dynamics."""
        G = np.concatenate((self.A, self.B), axis=1)
        dynamics = Dynamics.of(G, self.directions(), self.variances, self.discrete)
        noise = dynamics.noise
        largest = norm(G) + norm(noise.dense)
        if noise.sparse is not None:
            largest += float(noise.squares().max()) ** 0.5
        if not largest < LARGEST:
            raise checks.BadValue(
                f"A, B or the noise has an entry above {LARGEST:g}, which the second moments "
                "cannot hold; change the units"
            )
        return dynamics


def parse(
    function: str,
    args: Sequence[Any],
    noise: Any,
    dt: Any,
    *,
    inputs: bool,
    required: dict[str, Any] | None = None,
    optional: dict[str, Any] | None = None,
    has_timebase: bool = False,
    reading: Literal["noise", "noise and outputs", "uncertainty"] = "noise",
    refused_as: str | None = "",
) -> tuple[ParsedSystem, list[Any]]:
    """Read ``(sys, ...)`` or ``(A[, B], ...)``, and return the model and the other arguments.

    `inputs` says whether the question involves B. `required` and `optional` name the arguments
    after the system, in order, each with the value it was given as a keyword, or None. A function
    `has_timebase` if its name says which it serves. Read as noise, products of terms are terms too.

    Dynamic blocks are refused, and delays approximated, in the name of the function or of
    `refused_as`. If that is None, they stay.
    """
    required, optional = required or {}, optional or {}
    is_system = bool(args) and isinstance(args[0], InputOutputSystem)
    head = ["sys"] if is_system else ["A", "B"] if inputs else ["A"]
    values = {**dict.fromkeys(head), **required, **optional}
    if len(args) > len(values):
        usage = _usage(function, inputs, required, optional)
        raise ControlArgument(f"too many positional arguments ({len(args)}); {usage}")
    for name, value in zip(values, args, strict=False):
        if values[name] is not None:
            raise ControlArgument(f"{function} got {name} both by position and as a keyword")
        values[name] = value
    for name in (*head, *required):
        if values[name] is None:
            usage = _usage(function, inputs, required, optional)
            raise ControlArgument(f"the argument {name} is missing; {usage}")

    model: UncertainModel | None
    if is_system:
        model, dt = _of_system(function, state_space(args[0]), noise, dt, has_timebase)
        if refused_as is not None:
            model = model.without_blocks(refused_as or function)
    else:
        model = _of_expressions(values["A"], values.get("B"), noise)
        dt = checks.timebase(dt)
        if model is not None and dt is None and not has_timebase:
            warn_of_default_timebase(model)
    matrices: Any = (values["A"], values.get("B")) if model is None else model.matrices()
    A, B = matrices[:2]
    A = checks.square(A, "A")
    if not A.size:
        raise ControlDimension(f"{function} needs at least one state, but A has shape {A.shape}")
    if B is not None:
        B = checks.matrix(B, "B", len(A))
    laws: dict[int, Any] = {}
    if model is None:
        G = A if B is None else np.concatenate((A, B), axis=1)
        terms = checked_terms(noise, len(A), None if B is None else B.shape[1])
        model = UncertainModel(G, len(A), terms)
        if reading == "uncertainty":
            model = with_terms(UncertainModel(G, len(A)), list(map(without_outputs, terms)))
    elif reading == "uncertainty":
        terms = model.terms
    else:
        part = np.s_[: len(A) if reading == "noise" else None, : None if inputs else len(A)]
        terms, laws = model.as_white(part, checks.is_discrete(dt))
    parsed = ParsedSystem(A, B if inputs else A[:, :0], terms, dt, model, laws)
    return parsed, [values[name] for name in (*required, *optional)]


def parse_uncertain(
    function: str,
    system: Any,
    noise: Any = None,
    *,
    inputs: bool = True,
    refused_as: str | None = "",
) -> tuple[ParsedSystem, UncertainModel]:
    """The model and the model of an argument that must be a system, read as uncertainty."""
    parsed, _ = parse(
        function,
        (state_space(system),),
        noise,
        None,
        inputs=inputs,
        reading="uncertainty",
        refused_as=refused_as,
    )
    return parsed, parsed.model


def parse_own(system: Any, *, inputs: bool = False) -> ParsedSystem:
    """The model of a system that we have made, so that there is nothing to check or to warn of."""
    model = model_of(system)
    A, B = model.matrices()[:2]
    return ParsedSystem(A, B if inputs else A[:, :0], model.terms, system.dt, model)


def with_any_states(system: Any, *state_arguments: Any) -> Any:
    """For a question whose answer names no states: one of our transfer functions, realized.

    Anything else stays as it is; and so does that, if one of the `state_arguments` was given.
    """
    is_ours = isinstance(system, TransferFunction) and is_declared(system)
    is_free = all(each is None for each in state_arguments)
    return mnss(system) if is_ours and is_free else system


def own_system(function: str, system: Any, name: str = "sys") -> Any:
    """An argument that is about to be connected. A plain one may have lost its uncertainty."""
    if not isinstance(system, (StateSpace, TransferFunction)):
        raise ControlArgument(
            f"{name} must be a StateSpace or a TransferFunction, not a {type(system).__name__}"
        )
    if not is_declared(system):
        warn_of_no_noise(function, type(system).__name__, "wrap the system in mn.ss or mn.tf")
    return system


def require_one_channel(system: Any) -> None:
    if not system.issiso():
        raise ControlDimension(
            f"a step response needs one input and one output, but the system has shape "
            f"{system.shape}. Choose a pair, as in sys[0, 0]"
        )


def warn_of_frozen(function: str, system: Any) -> None:
    if names := frozen_in(system):
        caution(
            f"this system contains a plant from at(), which also froze {listed(names)} at the "
            f"nominal value, so the answer of {function} covers no other value. To keep what is "
            "not named uncertain, write fix in place of at. If one plant is meant, name every "
            "Parameter"
        )


def _of_system(
    function: str, system: Any, noise: Any, dt: Any, has_timebase: bool
) -> tuple[UncertainModel, Any]:
    dt = agreed_timebase(system.dt, dt)
    if not has_timebase:
        warn_of_no_timebase(system, dt)
    if noise is not None:
        return construction.with_noise_replaced(model_of(system), noise), dt
    if not is_declared(system):
        warn_of_no_noise(function, "StateSpace and no noise=", "say so with noise=[]")
    warn_of_frozen(function, system)
    return model_of(system), dt


def _of_expressions(A: Any, B: Any, noise: Any) -> UncertainModel | None:
    """The model of bare matrices, if they hold Parameters."""
    if entries(A) is None and entries(B) is None:
        return None
    n = len(checks.square(nominal_of(A), "A"))
    if B is None:
        B = np.zeros((n, 0))
        noise = checked_terms(noise, n, None)
    model = construction.of_matrices(A, B, np.zeros((0, n)), 0)
    terms = checked_terms(noise, n, model.nominal.shape[1] - n)
    return with_terms(model, list(map(without_outputs, terms)))


def _usage(function: str, inputs: bool, required: dict[str, Any], optional: dict[str, Any]) -> str:
    tail = "".join([*(f", {name}" for name in required), *(f"[, {name}]" for name in optional)])
    return f"call {function}(sys{tail}) or {function}({'A, B' if inputs else 'A'}{tail})"


def in_timebase(parsed: ParsedSystem, discrete: bool, function: str, twin: str) -> ParsedSystem:
    """The model, for a function that serves one time base; `twin` serves the other."""
    if parsed.dt is None:
        return parsed._replace(dt=True if discrete else 0)
    if parsed.discrete != discrete:
        wanted = "discrete" if discrete else "continuous"
        raise checks.BadValue(
            f"{function} is for {wanted} time, but the system has dt={parsed.dt}; use {twin}"
        )
    return parsed


def back_end(method: Any) -> str | None:
    """The checked `method` of an equation solver. Without Slycot, SciPy stands in for it."""
    method = checks.choice(method, "method", (None, "slycot", "scipy"))
    return "scipy" if method == "slycot" and slycot_module() is None else method
