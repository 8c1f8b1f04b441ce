"""Where a simulator's key goes: which values are made from it, and which of those are known in advance."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.core import AbstractValue
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Scan, While
from jaxvr.jaxpr.interpreter import Analysis, Solution, rule
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.primitives import Structure
from jaxvr.transforms.keys.table import MAX_COORDINATES

DERIVATIONS = ("random_split", "random_fold_in", "random_wrap", "random_unwrap")
# Each of these draws as often as it likes inside one primitive.
REJECTION_SAMPLERS = ("random_gamma", "random_poisson")
DRAWS = ("random_bits", *REJECTION_SAMPLERS)


class KeyEscapeError(Exception):
    """The simulator uses its key in a way that cannot be followed. The message is a clause that says how."""


class KeyOrigin(NamedTuple):
    """What a value may have been made from.

    Attributes:
        from_key: it may hold keys, or the words of keys, that were derived from the simulator's own.
        from_other: it may hold anything else.
        known: it is known in advance, since it depends on no draw and no argument.
    """

    from_key: bool
    from_other: bool
    known: bool

    @property
    def only_from_key(self) -> bool:
        return self.from_key and not self.from_other

    @property
    def is_known_key(self) -> bool:
        return self.from_key and self.known

    def as_unknown(self) -> "KeyOrigin":
        return self._replace(known=False)


SIMULATOR_KEY = KeyOrigin(from_key=True, from_other=False, known=True)
CONSTANT = KeyOrigin(from_key=False, from_other=True, known=True)
VARIABLE = KeyOrigin(from_key=False, from_other=True, known=False)

KeyFlow: TypeAlias = Solution[KeyOrigin]


def is_key(x: Operand | AbstractValue) -> bool:
    """Whether an array or its type is of typed keys."""
    return hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def takes_key(flow: KeyFlow, eqn: JaxprEqn) -> bool:
    """Whether any operand of an equation may come from the simulator's key."""
    return any(operand.from_key for operand in flow.operands(eqn))


def equations_taking_key(flow: KeyFlow) -> Iterator[JaxprEqn]:
    """Yield every equation, at any depth, with an operand that may come from the simulator's key."""
    for eqn in flow.jaxpr.eqns:
        if not takes_key(flow, eqn):
            continue
        yield eqn
        if primitives.is_call(eqn):
            yield from equations_taking_key(flow.inside(eqn, jaxprs.callee(eqn)))
        elif primitives.is_control_flow(eqn):
            for inner in jaxprs.inner_jaxprs(eqn):
                yield from equations_taking_key(flow.inside(eqn, inner))


def is_unbounded_loop(eqn: JaxprEqn) -> bool:
    """Whether it is a loop that is not run in advance: a while loop, or a scan of more steps than coordinates."""
    structure = primitives.structure_of(eqn)
    return structure is Structure.WHILE or (structure is Structure.SCAN and Scan.of(eqn).length > MAX_COORDINATES)


def follow_key(jaxpr: jaxprs.AnyJaxpr, inputs: Sequence[KeyOrigin]) -> KeyFlow:
    """Find the origin of every variable, or raise ``KeyEscapeError``."""
    return _KeyFlowAnalysis().solve(jaxpr, inputs)


class _KeyFlowAnalysis(Analysis[KeyOrigin]):
    """A key may only be moved, be split or folded, or be drawn from. Any other use of it might hide a draw."""

    memoize = True

    def join(self, first: KeyOrigin, second: KeyOrigin) -> KeyOrigin:
        return KeyOrigin(
            from_key=first.from_key or second.from_key,
            from_other=first.from_other or second.from_other,
            known=first.known and second.known,
        )

    def constant(self, aval: AbstractValue, value: Operand) -> KeyOrigin:
        return CONSTANT

    def controlled(self, eqn: JaxprEqn, value: KeyOrigin, predicate: KeyOrigin) -> KeyOrigin:
        return value.as_unknown()

    def scan(self, loop: Scan, operands: list[KeyOrigin]) -> list[KeyOrigin]:
        if not is_unbounded_loop(loop.eqn):
            return super().scan(loop, operands)
        results = super().scan(loop, [operand.as_unknown() for operand in operands])
        return [result.as_unknown() for result in results]

    def while_loop(self, loop: While, operands: list[KeyOrigin]) -> list[KeyOrigin]:
        return super().while_loop(loop, [operand.as_unknown() for operand in operands])

    @rule(*DRAWS, *DERIVATIONS)
    def use_key(self, eqn: JaxprEqn, operands: list[KeyOrigin]) -> list[KeyOrigin] | None:
        if not any(operand.from_key for operand in operands):
            return None
        key, *others = operands
        is_draw = primitives.name_of(eqn) in DRAWS
        if any(operand.from_key for operand in others) or (is_draw and key.from_other):
            raise KeyEscapeError("its key is mixed with another")
        if len(eqn.outvars) > 1:
            raise KeyEscapeError("it draws several streams of bits at once")
        with eqn.ctx.manager:
            if not jax.config.values["jax_threefry_partitionable"]:
                raise KeyEscapeError("jax_threefry_partitionable is switched off")
        if primitives.name_of(eqn) == "random_wrap" and jaxprs.out_avals(eqn)[0].dtype.name != "key<fry>":
            raise KeyEscapeError("it makes a key of another kind")
        if is_draw:
            return [VARIABLE]
        return [key._replace(known=all(operand.known for operand in operands))]

    def default(self, eqn: JaxprEqn, operands: list[KeyOrigin]) -> list[KeyOrigin]:
        known = all(operand.known for operand in operands) and not eqn.effects
        keys = sum(operand.from_key for operand in operands)
        if not keys:
            return [CONSTANT if known and _is_exact(var.aval) else VARIABLE for var in eqn.outvars]
        if eqn.effects:
            raise KeyEscapeError(f"its key goes into `{eqn.primitive.name}`, which has side effects")
        moved = primitives.info_of(eqn).moved
        if moved is None or keys != sum(operand.from_key for operand in operands[moved]):
            raise KeyEscapeError(f"its key goes into `{eqn.primitive.name}`")
        from_other = any(operand.from_other for operand in operands[moved])
        return [KeyOrigin(from_key=True, from_other=from_other, known=known)] * len(eqn.outvars)

    def opaque(self, eqn: JaxprEqn, operands: list[KeyOrigin]) -> list[KeyOrigin]:
        # The table says of no such equation that it only moves entries, so a key that goes into one escapes.
        return self.default(eqn, operands)


def _is_exact(aval: AbstractValue) -> bool:
    """Whether it holds keys or integers. A float is never known in advance, since it may be rounded otherwise later."""
    return is_key(aval) or np.dtype(getattr(aval, "dtype", float)).kind in "biu"
