"""The one argument parser behind every function that takes a system or bare matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from control import ControlArgument, ControlDimension, InputOutputSystem

from . import _checks
from ._kernels.dense import Array, norm, quiet
from ._kernels.directions import Directions
from ._kernels.dynamics import Dynamics
from ._kernels.noisefree import slycot_module
from ._systems import LOST_NOISE, agreed_timebase, caution, doubt_timebase, state_space
from ._transport import terms_of
from .noise import NoiseTerm, checked_terms, stack

_LARGEST = 1e50


class Model(NamedTuple):
    """A system as checked arrays. B has no columns where the question has no inputs."""

    A: Array
    B: Array
    terms: tuple[NoiseTerm, ...]
    dt: Any

    @property
    def discrete(self) -> bool:
        return _checks.is_discrete(self.dt)

    @property
    def variances(self) -> Array:
        return np.array([term.variance for term in self.terms], float)

    def directions(self) -> Directions:
        """The stacked [A_k B_k]."""
        return stack(self.terms, *self.B.shape)

    @quiet
    def dynamics(self) -> Dynamics:
        """The second-moment dynamics."""
        G = np.concatenate((self.A, self.B), axis=1)
        dynamics = Dynamics.of(G, self.directions(), self.variances, self.discrete)
        noise = dynamics.noise
        largest = norm(G) + norm(noise.dense)
        if noise.sparse is not None:
            largest += float(noise.squares().max()) ** 0.5
        if not largest < _LARGEST:
            raise _checks.BadValue(
                f"A, B or the noise has an entry above {_LARGEST:g}, which the second moments "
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
) -> tuple[Model, list[Any]]:
    """Read ``(sys, ...)`` or ``(A[, B], ...)``, and return the model and the other arguments.

    `inputs` says whether the question involves B. `required` and `optional` name the arguments
    after the system, in order, each with the value it was given as a keyword, or None. A function
    `has_timebase` if its name says which it serves.
    """
    required, optional = required or {}, optional or {}
    is_system = bool(args) and isinstance(args[0], InputOutputSystem)
    head = ["sys"] if is_system else ["A", "B"][: 1 + inputs]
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

    if is_system:
        system = state_space(args[0])
        A, B, dt = system.A, system.B, agreed_timebase(system.dt, dt)
        if not has_timebase:
            doubt_timebase(system, dt)
        if noise is None and (noise := terms_of(system)) is None:
            caution(
                f"{function} was given a plain StateSpace and no noise=, so it takes the system "
                f"to have no noise. {LOST_NOISE}. If there is no noise, say so with noise=[]"
            )
    else:
        A, B, dt = values["A"], values.get("B"), _checks.timebase(dt)
    A = _checks.square(A, "A")
    if not A.size:
        raise ControlDimension(f"{function} needs at least one state, but A has shape {A.shape}")
    if B is not None:
        B = _checks.matrix(B, "B", len(A))
    terms = checked_terms(noise, len(A), None if B is None else B.shape[1])
    model = Model(A, B if inputs else A[:, :0], terms, dt)
    return model, [values[name] for name in (*required, *optional)]


def _usage(function: str, inputs: bool, required: dict[str, Any], optional: dict[str, Any]) -> str:
    tail = "".join([*(f", {name}" for name in required), *(f"[, {name}]" for name in optional)])
    return f"call {function}(sys{tail}) or {function}({'A, B' if inputs else 'A'}{tail})"


def in_timebase(model: Model, discrete: bool, function: str, twin: str) -> Model:
    """The model, for a function that serves one time base; `twin` serves the other."""
    if model.dt is None:
        return model._replace(dt=True if discrete else 0)
    if model.discrete != discrete:
        wanted = "discrete" if discrete else "continuous"
        raise _checks.BadValue(
            f"{function} is for {wanted} time, but the system has dt={model.dt}; use {twin}"
        )
    return model


def back_end(method: Any) -> str | None:
    """The checked `method` of an equation solver. Without Slycot, SciPy stands in for it."""
    method = _checks.choice(method, "method", (None, "slycot", "scipy"))
    return "scipy" if method == "slycot" and slycot_module() is None else method


def box_of(model: Model, weights: Any, bounds: Any) -> Array:
    """One size for each term, from `weights=` or `bounds=`; by default the deviations."""
    if bounds is None:
        return _box_shape(model, weights, "weights")
    if weights is not None:
        raise _checks.BadValue("give weights or bounds, not both: bounds fix the box's shape too")
    return _box_shape(model, bounds, "bounds")


def _box_shape(model: Model, sizes: Any, name: str) -> Array:
    if not model.terms:
        raise _checks.BadValue(
            "there are no noise terms, so nothing is uncertain: pass noise=NoiseTerm(...). If "
            f"there were some: {LOST_NOISE}"
        )
    if sizes is None:
        shape = np.sqrt(model.variances)
        if not shape.any():
            raise _checks.BadValue(
                "every variance is zero, and the weights default to the standard deviations: "
                "pass weights="
            )
        return shape
    shape = _checks.real_array(sizes, name)
    if shape.ndim == 0:
        shape = np.full(len(model.terms), shape)
    shape = _checks.vector(shape, name, len(model.terms))
    if shape.min() < 0:
        raise _checks.BadValue(f"{name} must not be negative, but one is {shape.min():g}")
    if not shape.any():
        raise _checks.BadValue(f"{name} are all zero, so nothing is uncertain")
    if not 1 / _LARGEST < shape.max() < _LARGEST:
        raise _checks.BadValue(f"{name} of size {shape.max():g} are out of range; change the units")
    return shape
