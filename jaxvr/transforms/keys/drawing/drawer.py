"""The pass that answers each of a simulator's draws from a point."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from jaxvr.jaxpr import hints, jaxprs, primitives
from jaxvr.jaxpr.interpreter import rule
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand
from jaxvr.transforms.keys.drawing import floats
from jaxvr.transforms.keys.drawing.bits import PointBits, missing_bits
from jaxvr.transforms.keys.drawing.custom_rules import CallWithRule
from jaxvr.transforms.keys.flow import REJECTION_SAMPLERS, KeyFlow, is_key, is_unbounded_loop, takes_key
from jaxvr.transforms.keys.naming import NamingEvaluator


class DrawFacts(NamedTuple):
    """What is known about a simulator's draws. The defaults assume nothing.

    Attributes:
        all_counted: the table has every draw whose name is known in advance.
        independent: no key is used twice, so that each draw is independent of all others.
        loops_uncounted: no draw in a loop that is not run in advance is in the table, so none is looked up.
        hashed_names: its keys are derived by a hash, as in ``naming.py``. The table must have been made so too.
    """

    all_counted: bool = False
    independent: bool = False
    loops_uncounted: bool = False
    hashed_names: bool = False


class Drawer(NamingEvaluator):
    """Evaluates a simulator, with the draws from its own key taken from a point.

    Attributes:
        uses_seed: whether any draw so far may need the point's seed.
    """

    def __init__(self, flow: KeyFlow, point: PointBits, facts: DrawFacts):
        super().__init__(flow, facts.hashed_names)
        self.point = point
        self.facts = facts
        self.uses_seed = False
        # The floats that are about to be made from draws, each with its coordinates if it surely has any.
        self._pending_floats: dict[Var, Array | None] = {}
        # The floats that have been made, and that equal 1 plus these coordinates in their own precision.
        self._shifted_coordinates: dict[Var, Array] = {}

    def simulate(self, jaxpr: AnyJaxpr, arguments: Sequence[Operand]) -> list[Operand]:
        """Return the simulator's results. A key among them, which nothing has drawn from, becomes a real one."""
        results = zip(self.run(jaxpr, arguments), self.solution.outputs, strict=True)
        return [self._real_key(x) if origin.from_key else x for x, origin in results]

    def _real_key(self, key: Array) -> Array:
        self.uses_seed = True
        if is_key(key):
            return self.point.seeded_key(key)
        return self.point.seeded_words(jax.random.wrap_key_data(key, impl="threefry2x32"))

    def enters(self, eqn: JaxprEqn) -> bool:
        return takes_key(self.solution, eqn)

    def run_inside(
        self, eqn: JaxprEqn, jaxpr: AnyJaxpr, arguments: Sequence[Operand], predicate: Operand | None = None
    ) -> list[Operand]:
        point = self.point
        if self.facts.loops_uncounted and is_unbounded_loop(eqn):
            self.point = point.without_table()
        try:
            return super().run_inside(eqn, jaxpr, arguments, predicate)
        finally:
            self.point = point

    @rule("random_bits")
    def answer_bits(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        if not takes_key(self.solution, eqn):
            return None
        (key,) = operands
        dtype = jaxprs.out_avals(eqn)[0].dtype
        float_variables = floats.find_floats(self.jaxpr, eqn)
        self._pending_floats.update(dict.fromkeys(float_variables))
        if len(self.point.table) == 0 or math.prod(eqn.params["shape"]) == 0:
            return [self._seeded_bits(eqn, key).astype(dtype)]

        counted = self.point.counted_bits(eqn, key)
        surely_counted = self.facts.all_counted and self.solution.operands(eqn)[0].known
        if surely_counted:
            self._pending_floats.update(dict.fromkeys(float_variables, counted.uniforms))
            if not self._reads_missing_bits(eqn):
                return [counted.bits.astype(dtype)]
        seeded = self._seeded_bits(eqn, key)
        low_bits = seeded & seeded.dtype.type(2 ** missing_bits(eqn) - 1)
        return [jnp.where(counted.is_present, counted.bits | low_bits, seeded).astype(dtype)]

    def _seeded_bits(self, eqn: JaxprEqn, key: Array) -> Array:
        self.uses_seed = True
        return self.point.encrypted_names(eqn, key) if self.hashed_names else self.point.seeded_bits(eqn, key)

    def _reads_missing_bits(self, eqn: JaxprEqn) -> bool:
        """Whether the program may read low bits of a draw that a coordinate cannot supply."""
        unread = floats.count_unread_bits(self.jaxpr, eqn) if eqn.params["bit_width"] >= 32 else 0
        return unread < missing_bits(eqn)

    @rule("bitcast_convert_type")
    def describe_float(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        """A float that is made from bits has no derivative in the point, so hints give its coordinate and its law."""
        # A jaxpr may be walked again for another call, so whatever an earlier walk has left is dropped.
        self._shifted_coordinates.pop(eqn.outvars[0], None)
        if eqn.outvars[0] not in self._pending_floats:
            return None
        uniforms = self._pending_floats.pop(eqn.outvars[0])
        (value,) = jaxprs.bind(eqn, operands)
        if uniforms is not None:
            value = hints.equal(value, floats.float_from_uniform(uniforms, value.dtype))
            if uniforms.dtype == value.dtype:
                self._shifted_coordinates[eqn.outvars[0]] = uniforms
        return [hints.fresh(value) if self.facts.independent else value]

    @rule("sub")
    def describe_fraction(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        """Such a float less 1 is its coordinate, but for half a cell. A search needs that for tiny probabilities."""
        minuend, subtrahend = eqn.invars
        if isinstance(minuend, Literal) or not isinstance(subtrahend, Literal) or np.any(subtrahend.val != 1):
            return None
        uniforms = self._shifted_coordinates.pop(minuend, None)
        if uniforms is None or uniforms.shape != jaxprs.out_avals(eqn)[0].shape:
            return None
        return [hints.equal(jaxprs.bind(eqn, operands)[0], uniforms)]

    @rule(*REJECTION_SAMPLERS)
    def seed_sampler(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        if not takes_key(self.solution, eqn):
            return None
        self.uses_seed = True
        key, *parameters = operands
        return jaxprs.bind(eqn, [self.point.complementing_key(key), *parameters])

    def custom_call(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        name = primitives.name_of(eqn)
        if name not in ("custom_jvp_call", "custom_vjp_call"):
            # A rule for batching is dropped, since its draws would go unanswered.
            return self.call(eqn, operands)
        self.uses_seed = True  # The rule may make draws that the function does not.
        call = CallWithRule(
            eqn,
            flow=self.solution.inside(eqn, jaxprs.callee(eqn)),
            answer_function=functools.partial(_answer_draws, self.facts),
            answer_rule=functools.partial(_answer_draws, DrawFacts(hashed_names=self.hashed_names)),
        )
        return call.with_jvp(self.point, operands) if name == "custom_jvp_call" else call.with_vjp(self.point, operands)


def _answer_draws(
    facts: DrawFacts, jaxpr: AnyJaxpr, flow: KeyFlow, point: PointBits, arguments: Sequence[Operand]
) -> list[Operand]:
    return Drawer(flow, point, facts).run(jaxpr, arguments)
