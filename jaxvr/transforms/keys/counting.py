"""Running just the part of a simulator that is known in advance, to list its draws and to see which keys it uses."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Cond, Scan, While
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Operand
from jaxvr.transforms.keys.flow import KeyEscapeError, KeyFlow, KeyOrigin, is_key, is_unbounded_loop
from jaxvr.transforms.keys.naming import CHILD_DERIVATIONS, NamingEvaluator
from jaxvr.transforms.keys.table import EMPTY_TABLE, Draw, DrawTable, name_of_draw, tabulate

_MAX_RECORDED_WORDS = 2**21

# The labels of the words of keys.
_USED = 0
_HANDED_ON = 1  # to the caller, or to a loop


class _CannotListError(Exception):
    """What is to be recorded is too long, or is not known in advance."""


class _KnownPart(NamingEvaluator):
    """Evaluates only what is known in advance. Every other value is None.

    A subclass looks at each equation, and records words of keys with an integer label.

    Attributes:
        words: what has been recorded, in the order of execution, as flat arrays.
        labels: the label of each word.
    """

    def __init__(self, flow: KeyFlow, hashed_names: bool):
        super().__init__(flow, hashed_names)
        self.words: list[Array] = [jnp.zeros(0, np.uint32)]
        self.labels: list[int] = []
        self._labels_in_step: list[int] = []

    def observe(self, eqn: JaxprEqn, operands: list[Operand], results: list[Operand]) -> None:
        raise NotImplementedError

    def observe_outputs(self, outputs: list[Operand]) -> None:
        """Look at the results of the whole simulator."""

    def record(self, words: Array, label: int) -> None:
        self.words.append(words.ravel())
        self.labels += [label] * words.size

    def record_known_keys(self, values: Sequence[Operand], origins: Sequence[KeyOrigin], label: int) -> None:
        for value, origin in zip(values, origins, strict=True):
            if origin.is_known_key:
                self.record(jax.random.key_data(value) if is_key(value) else jnp.asarray(value), label)

    def run(self, jaxpr: AnyJaxpr, arguments: Sequence[Operand]) -> list[Operand]:
        return super().run(jaxpr, _keep_known(arguments, self.solution.inputs))

    def apply(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        results = _keep_known(super().apply(eqn, operands), self.solution.results(eqn))
        self.observe(eqn, operands, results)
        return results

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
        """Any branch may be taken, so all are run."""
        _, arguments = cond.split_operands(operands)
        for branch in cond.branches:
            self.run_inside(cond.eqn, branch, arguments)
        return _unknown_results(cond.eqn)

    def scan(self, loop: Scan, operands: list[Operand]) -> list[Operand]:
        """What each step records comes out of the loop as one more stacked result."""
        if is_unbounded_loop(loop.eqn):
            return _unknown_results(loop.eqn)
        known_operands = _keep_known(operands, self.solution.inside(loop.eqn, loop.body).inputs)
        *results, words = super().scan(dataclasses.replace(loop, unroll=1), known_operands)
        if words.size > _MAX_RECORDED_WORDS:
            raise _CannotListError
        self.words.append((words[::-1] if loop.reverse else words).ravel())
        self.labels += self._labels_in_step * loop.length
        return results

    def run_inside(
        self, eqn: JaxprEqn, jaxpr: AnyJaxpr, arguments: Sequence[Operand], predicate: Operand | None = None
    ) -> list[Operand]:
        if primitives.structure_of(eqn) is not primitives.Structure.SCAN:
            return super().run_inside(eqn, jaxpr, arguments, predicate)
        # A step is traced apart from the rest, so it needs records of its own.
        step = type(self)(self.solution.inside(eqn, jaxpr), self.hashed_names)
        results = _keep_known(step.run(jaxpr, arguments), self.solution.results(eqn))
        self._labels_in_step = step.labels
        return [*results, jnp.concatenate(step.words)]


def _keep_known(values: Sequence[Operand], origins: Sequence[KeyOrigin]) -> list[Operand]:
    return [value if origin.known else None for value, origin in zip(values, origins, strict=True)]


def _unknown_results(eqn: JaxprEqn) -> list[Operand]:
    return [None] * len(eqn.outvars)


def _collect(
    make_pass: Callable[[], _KnownPart], jaxpr: ClosedJaxpr, arguments: Sequence[Operand]
) -> tuple[np.ndarray, np.ndarray]:
    """Compile and run a pass, and return the words that it records and their labels."""
    labels: list[int] = []

    def record_words() -> Array:
        known_part = make_pass()
        known_part.observe_outputs(known_part.run(jaxpr, arguments))
        labels[:] = known_part.labels
        return jnp.concatenate(known_part.words)

    # The words are needed now, even if the caller is being traced.
    with jax.core.eval_context():
        return np.asarray(jax.jit(record_words)()), np.array(labels, np.int64)


class _CountedDraws(_KnownPart):
    """Records the name of each draw, with its size as the label."""

    def observe(self, eqn: JaxprEqn, operands: list[Operand], results: list[Operand]) -> None:
        if primitives.name_of(eqn) == "random_bits" and self.solution.operands(eqn)[0].is_known_key:
            self.record(name_of_draw(operands[0], eqn.params["bit_width"]), math.prod(eqn.params["shape"]))


def count_draws(jaxpr: ClosedJaxpr, flow: KeyFlow, arguments: Sequence[Operand], *, hashed_names: bool) -> DrawTable:
    """Make the table of a simulator's draws. Only the arguments that are known in advance are read."""
    try:
        words, sizes = _collect(lambda: _CountedDraws(flow, hashed_names), jaxpr, arguments)
    except _CannotListError:
        return EMPTY_TABLE
    names = words.reshape(-1, 2).tolist()
    return tabulate(
        Draw((first, second), size) for (first, second), size in zip(names, sizes[::2].tolist(), strict=True)
    )


def _hands_on_unused_keys(
    kind: type[_KnownPart], jaxpr: ClosedJaxpr, flow: KeyFlow, arguments: Sequence[Operand]
) -> bool:
    """Whether it is certain that no word which a pass labels as handed on is also labelled as used."""
    try:
        # JAX's own names are used, because hashed siblings share a word.
        words, labels = _collect(lambda: kind(flow, hashed_names=False), jaxpr, arguments)
    except _CannotListError:
        return False
    return not np.isin(words[labels == _HANDED_ON], words[labels == _USED]).any()


class _KeysForLoops(_KnownPart):
    """Records the keys that go into loops which are not run in advance, and those that lead to counted draws."""

    def observe(self, eqn: JaxprEqn, operands: list[Operand], results: list[Operand]) -> None:
        origins = self.solution.operands(eqn)
        if is_unbounded_loop(eqn):
            if any(origin.from_key and not origin.known for origin in origins):
                raise _CannotListError
            self.record_known_keys(operands, origins, _HANDED_ON)
        elif primitives.name_of(eqn) in ("random_bits", *CHILD_DERIVATIONS):
            self.record_known_keys(operands, origins, _USED)


def loops_avoid_table(jaxpr: ClosedJaxpr, flow: KeyFlow, arguments: Sequence[Operand]) -> bool:
    """Whether it is certain that no draw in a loop which is not run in advance has a name in the table.

    Every key in such a loop descends from one that went into it. A name in the table can descend from that one only
    if it was also split, folded or drawn from in advance.
    """
    return _hands_on_unused_keys(_KeysForLoops, jaxpr, flow, arguments)


class _ReturnedKeys(_KnownPart):
    """Records the keys that are returned, and those that are drawn from, derived from, or lost from sight."""

    def observe(self, eqn: JaxprEqn, operands: list[Operand], results: list[Operand]) -> None:
        name = primitives.name_of(eqn)
        loses_sight = not all(result.known for result in self.solution.results(eqn))
        if name in ("scan", *CHILD_DERIVATIONS) or (loses_sight and not primitives.is_call(eqn)):
            self.record_known_keys(operands, self.solution.operands(eqn), _USED)
        if name == "scan":
            self.record_known_keys(results, self.solution.results(eqn), _USED)

    def observe_outputs(self, outputs: list[Operand]) -> None:
        self.record_known_keys(outputs, self.solution.outputs, _HANDED_ON)


def check_returned_keys(jaxpr: ClosedJaxpr, flow: KeyFlow, arguments: Sequence[Operand]) -> None:
    """Raise ``KeyEscapeError`` unless every key that the simulator returns is whole, and has not been used.

    Such a key, which a state may hold for its next step, can be replaced by a fresh one without changing the law.
    """
    returned = [(aval, origin) for aval, origin in zip(jaxpr.out_avals, flow.outputs, strict=True) if origin.from_key]
    for aval, origin in returned:
        is_whole = is_key(aval) or (aval.shape[-1:] == (2,) and aval.dtype == np.uint32)
        if not (is_whole and origin.only_from_key and origin.known):
            raise KeyEscapeError("it returns a key")
    if returned and not _hands_on_unused_keys(_ReturnedKeys, jaxpr, flow, arguments):
        raise KeyEscapeError("it returns a key that it has used")
