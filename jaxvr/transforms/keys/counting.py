"""Listing the draws whose names are known in advance, by running just that part of a simulator."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Cond, Scan, While
from jaxvr.jaxpr.interpreter import GuidedEvaluator, rule
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand
from jaxvr.transforms.keys.flow import KeyEscapeError, KeyFlow, KeyOrigin, is_key
from jaxvr.transforms.keys.table import EMPTY_TABLE, MAX_COORDINATES, Draw, DrawTable, name_of_draw, tabulate

_MAX_LISTED = 2**20


class _TooManyDrawsError(Exception):
    """Nested scans make more draws than can be listed."""


class _DrawLister(GuidedEvaluator[None, KeyOrigin]):
    """Evaluates only what is known in advance. Every other value is None.

    Attributes:
        names: the names of the draws so far, in the order of use, as arrays of shape (keys, 2).
        sizes: how many numbers each of those keys draws.
        spent: the words of the keys that have been drawn from, split, or lost from sight.
    """

    def __init__(self, flow: KeyFlow):
        super().__init__(flow, None)
        self.names: list[Array] = [jnp.zeros((0, 2), np.uint32)]
        self.sizes: list[int] = []
        self.spent: list[Array] = []
        self._sizes_in_step: list[int] = []

    def run(self, jaxpr: AnyJaxpr, arguments: Sequence[Operand]) -> list[Operand]:
        return super().run(jaxpr, _keep_known(arguments, self.solution.inputs))

    def apply(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        origins = self.solution.results(eqn)
        results = _keep_known(super().apply(eqn, operands), origins)
        derives_keys = primitives.name_of(eqn) in ("random_split", "random_fold_in")
        loses_sight = not all(result.known for result in origins)
        if (derives_keys or loses_sight) and not primitives.is_call(eqn):
            self._spend(operands, self.solution.operands(eqn))
        return results

    def _spend(self, values: Sequence[Operand], origins: Sequence[KeyOrigin]) -> None:
        for value, origin in zip(values, origins, strict=True):
            if origin.is_known_key:
                self.spent.append(_words_of(value))

    @rule("random_bits")
    def list_draw(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        if not self.solution.operands(eqn)[0].is_known_key:
            return None
        names = name_of_draw(operands[0], eqn.params["bit_width"]).reshape(-1, 2)
        self.names.append(names)
        self.sizes += [math.prod(eqn.params["shape"])] * len(names)
        return [None]

    def default(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        if any(result.known for result in self.solution.results(eqn)):
            return jaxprs.bind(eqn, operands)
        return _unknown_results(eqn)

    def opaque(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.default(eqn, operands)

    def checkpoint(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.call(eqn, operands)

    def custom_call(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.call(eqn, operands)

    def while_loop(self, loop: While, operands: list[Operand]) -> list[Operand]:
        return _unknown_results(loop.eqn)

    def cond(self, cond: Cond, operands: list[Operand]) -> list[Operand]:
        """Any branch may be taken, so the draws of all are listed."""
        _, arguments = cond.split_operands(operands)
        for branch in cond.branches:
            self.run_inside(cond.eqn, branch, arguments)
        return _unknown_results(cond.eqn)

    def scan(self, loop: Scan, operands: list[Operand]) -> list[Operand]:
        """The names of each step's draws come out of the loop as one more stacked result."""
        if loop.length > MAX_COORDINATES:
            return _unknown_results(loop.eqn)
        known_operands = _keep_known(operands, self.solution.inside(loop.eqn, loop.body).inputs)
        *results, names = super().scan(dataclasses.replace(loop, unroll=1), known_operands)
        if loop.length * len(self._sizes_in_step) > _MAX_LISTED:
            raise _TooManyDrawsError
        self.names.append((names[::-1] if loop.reverse else names).reshape(-1, 2))
        self.sizes += self._sizes_in_step * loop.length
        # What a step spends cannot be seen from here, so every key that enters or leaves the loop counts as spent.
        self._spend(operands, self.solution.operands(loop.eqn))
        self._spend(results, self.solution.results(loop.eqn))
        return results

    def run_inside(
        self, eqn: JaxprEqn, jaxpr: AnyJaxpr, arguments: Sequence[Operand], predicate: Operand | None = None
    ) -> list[Operand]:
        if primitives.structure_of(eqn) is not primitives.Structure.SCAN:
            return super().run_inside(eqn, jaxpr, arguments, predicate)
        # A step is traced apart from the rest, so it needs lists of its own.
        step = _DrawLister(self.solution.inside(eqn, jaxpr))
        results = _keep_known(step.run(jaxpr, arguments), self.solution.results(eqn))
        self._sizes_in_step = step.sizes
        return [*results, jnp.concatenate(step.names)]


def _keep_known(values: Sequence[Operand], origins: Sequence[KeyOrigin]) -> list[Operand]:
    return [value if origin.known else None for value, origin in zip(values, origins, strict=True)]


def _unknown_results(eqn: JaxprEqn) -> list[Operand]:
    return [None] * len(eqn.outvars)


def _words_of(key: Operand) -> Array:
    return (jax.random.key_data(key) if is_key(key) else jnp.asarray(key)).ravel()


def count_draws(jaxpr: ClosedJaxpr, flow: KeyFlow, arguments: Sequence[Operand]) -> DrawTable:
    """Make the table of a simulator's draws. Only the arguments that are known in advance are read."""
    sizes: list[int] = []

    def list_names() -> Array:
        lister = _DrawLister(flow)
        lister.run(jaxpr, arguments)
        sizes[:] = lister.sizes
        return jnp.concatenate(lister.names)

    try:
        # The names are needed now, even if the caller is being traced.
        with jax.core.eval_context():
            names = jax.jit(list_names)().tolist()
    except _TooManyDrawsError:
        return EMPTY_TABLE
    return tabulate(Draw((high, low), size) for (high, low), size in zip(names, sizes, strict=True))


def check_returned_keys(jaxpr: ClosedJaxpr, flow: KeyFlow, arguments: Sequence[Operand]) -> None:
    """Raise ``KeyEscapeError`` unless every key that the simulator returns is whole, and has not been used.

    Such a key, which a state may hold for its next step, can be replaced by a fresh one without changing the law.
    """
    returned = [j for j, output in enumerate(flow.outputs) if output.from_key]
    if not returned:
        return
    for j in returned:
        aval = jaxpr.out_avals[j]
        is_whole = is_key(aval) or (aval.shape[-1:] == (2,) and aval.dtype == np.uint32)
        if not (is_whole and flow.outputs[j].only_from_key and flow.outputs[j].known):
            raise KeyEscapeError("it returns a key")

    def list_words() -> tuple[Array, Array]:
        lister = _DrawLister(flow)
        results = lister.run(jaxpr, arguments)
        returned_words = jnp.concatenate([_words_of(results[j]) for j in returned])
        return returned_words, jnp.concatenate([np.zeros(0, np.uint32), *lister.spent])

    with jax.core.eval_context():
        returned_words, spent_words = jax.jit(list_words)()
    if np.isin(returned_words, spent_words).any():
        raise KeyEscapeError("it returns a key that it has used")
