"""The marker: one primitive through which every discontinuity of a rewritten jaxpr passes.

A marker returns its first operand, the *level*, which is the value that is discontinuous. Its second operand is mostly
the *position*, a continuous number that decides the level. Markers are read by our own passes, and never compiled.
"""

import dataclasses
import enum
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.interpreter import Evaluator, rule
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.origins import Traceback
from jaxvr.tracing import shard_types

S = TypeVar("S")


class MarkerKind(enum.Enum):
    """What a marker says of its level, and what its further operands are."""

    # The level is whether the position is positive. The two numbers that were compared may follow the position.
    TEST = enum.auto()
    # A test for equality. It matters only where a number sticks at a value, as max(x, 0) does at 0.
    EQUALITY = enum.auto()
    # The level changes by one where the whole part of the position does.
    STAIRS = enum.auto()
    # The level is a discrete draw. The operands are the parameters of its law.
    DRAW = enum.auto()
    # The level may be discontinuous in the operands, and nothing says where.
    UNKNOWN = enum.auto()
    # The same, for integers that come from the host.
    CALLBACK = enum.auto()
    # The level is a float that was made from bits, so it has no derivative in the uniforms.
    BITS = enum.auto()
    # The level is continuous in the operands, whatever other markers lie between them.
    CONTINUOUS = enum.auto()
    # The level has come through a ``stop_gradient`` of the user's. The operand is what went into that.
    USER_STOP = enum.auto()


@dataclasses.dataclass(frozen=True, eq=False)
class Label:
    """The parameter of a marker, which is compared by identity.

    Attributes:
        traceback: where in the user's code the discontinuity lies.
        draw: for a ``DRAW``, its number among the model's draws.
    """

    kind: MarkerKind
    traceback: Traceback | None
    draw: int | None = None


marker_p = Primitive("jaxvr_marker")
marker_p.def_abstract_eval(lambda level, *operands, label: level)


def mark(label: Label, level: Operand, *operands: Operand) -> Array:
    return marker_p.bind(level, *operands, label=label)


def label_of(marker: JaxprEqn) -> Label:
    return marker.params["label"]


def is_float(value: object) -> bool:
    """Whether an array or an abstract value holds real floats."""
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)


class MarkedEvaluator(Evaluator[S]):
    """Runs a marked jaxpr as the program that it was made from. Subclasses override ``visit`` to act at markers.

    Attributes:
        see_through: whether to ignore the user's ``stop_gradient``. A derivative in the uniforms must, since it
            describes how the values really change.
    """

    def __init__(self, state: S, see_through: bool = False):
        super().__init__(state)
        self.see_through = see_through

    def visit(self, marker: JaxprEqn, level: Operand, operands: list[Operand]) -> Operand:
        """Return the level that the rest of the program is to see."""
        return level

    @rule(marker_p)
    def marker(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        if label_of(eqn).kind is MarkerKind.USER_STOP:
            stopped, original = operands
            return [original if self.see_through else stopped]
        # Inside a ``shard_map``, the state and the loops of a visitor are typed as the same on all devices.
        level, *operands = map(shard_types.as_replicated, operands)
        if label_of(eqn).kind is MarkerKind.STAIRS:
            level = lax.stop_gradient(level)
        axes = shard_types.varying_axes_of_type(eqn.outvars[0].aval)
        return [shard_types.with_varying_axes(self.visit(eqn, level, operands), axes)]

    def default(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        if primitives.is_callback(eqn) and not any(map(is_float, jaxprs.out_avals(eqn))):
            operands = lax.stop_gradient(operands)  # JAX refuses to differentiate a callback, even to zero.
        return jaxprs.bind(eqn, operands)

    def opaque(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return jaxprs.bind(eqn, operands)  # Marking never goes inside such an equation.
