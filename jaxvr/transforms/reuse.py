"""Which uniforms and keys a program uses just once.

The score function of a draw is valid only if nothing else depends on the uniform that decided it. To prove that, each
uniform and each key gets a number, and the numbers follow the values through the program. Moving entries about does
not count as a use, and nor does an elementwise step that keeps the law known. Everything else does.

A key that is split gives new numbers, and so does each row or carry of a loop. Such a number counts as used once only
if all that it was derived from are too. Whatever is not understood counts as a use of all its operands, and gives
results with no numbers, so the analysis can only err toward reuse.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.core import AbstractValue
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxvr.jaxpr import hints, jaxprs, numpy_rules, primitives
from jaxvr.jaxpr.control_flow import Cond, Scan, While
from jaxvr.jaxpr.hints import Hint
from jaxvr.jaxpr.interpreter import Analysis, rule
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.origins import FunctionSet
from jaxvr.jaxpr.primitives import Structure

AFFINE = ("add", "sub", "mul", "div", "neg")
_UNTRACKED = 0  # The number of an entry that is no known uniform or key. It always counts as reused.
_SEARCHSORTED = FunctionSet(jnp.searchsorted)
_ROUNDING = 1e-6  # JAX's samplers keep their uniforms off 0 and 1 by less than this.


class Base(enum.Enum):
    """A function of a standard uniform U."""

    UNIFORM = enum.auto()  # U
    LOG = enum.auto()  # log U
    LOG_LOG = enum.auto()  # log(−log U), which is minus a Gumbel variate


class Form(NamedTuple):
    """The law of ``offset + scale * base``. The coefficients are Python numbers here, and may be arrays elsewhere."""

    base: Base
    offset: Operand = 0.0
    scale: Operand = 1.0

    def after(self, name: str, position: int, other: Operand) -> "Form":
        """Return the form after one of the ``AFFINE`` primitives, of which this is operand number ``position``."""
        match name:
            case "add":
                return self._replace(offset=self.offset + other)
            case "sub" if position == 0:
                return self._replace(offset=self.offset - other)
            case "sub":
                return Form(self.base, other - self.offset, -self.scale)
            case "mul":
                return Form(self.base, self.offset * other, self.scale * other)
            case "div":
                return Form(self.base, self.offset / other, self.scale / other)
        return Form(self.base, -self.offset, -self.scale)

    @property
    def is_standard_uniform(self) -> bool:
        low, high = sorted([self.offset, self.offset + self.scale])
        return self.base is Base.UNIFORM and abs(low) < _ROUNDING and abs(high - 1) < _ROUNDING


@dataclasses.dataclass(frozen=True, eq=False)
class Provenance:
    """What is known of one variable.

    Attributes:
        numbers: for each entry, the number of the uniform or the key that it is; or None if no entry is one.
        form: the law of each entry, if that is known while tracing.
        constant: the value of all entries, if they are one literal.
        counter_depth: if it takes a different value at each iteration of a loop, how deep that loop lies.
        is_iota: whether it is a vector of different integers.
        consumed: for the result of ``hints.consumed``, what went in.
    """

    numbers: np.ndarray | None = None
    form: Form | None = None
    constant: float | None = None
    counter_depth: int | None = None
    is_iota: bool = False
    consumed: "Provenance | None" = None


_NOTHING = Provenance()


class _Use(NamedTuple):
    numbers: np.ndarray
    counter_depth: int | None = None  # The loop at this depth folds a different counter into the keys each time.


class ReuseAnalysis(Analysis[Provenance]):
    """Counts the uses of every uniform and key. Each loop body is walked once.

    Attributes:
        solution: the provenance of every variable.
    """

    def __init__(self, jaxpr: ClosedJaxpr, last_input_is_key: bool = False):
        """Analyse a jaxpr whose last input is a vector of independent uniforms, or the two words of a key."""
        super().__init__()
        self._count = _UNTRACKED + 1
        self._uses: list[_Use] = []
        self._derivations: list[tuple[np.ndarray, list[np.ndarray]]] = []  # New numbers, and those they come from.
        self._folded: dict[tuple[bytes, float], np.ndarray] = {}
        self._consumed: list[np.ndarray] = []
        self._depth = 0
        self._keys_drawn: list[np.ndarray] = []
        if last_input_is_key:
            source = Provenance(np.repeat(self._new_numbers((1,), []), 2))
        else:
            source = Provenance(self._new_numbers(jaxpr.in_avals[-1].shape, []), Form(Base.UNIFORM))
        self.solution = self.solve(jaxpr, [*[_NOTHING] * (len(jaxpr.in_avals) - 1), source])
        self._use(self.solution.outputs)
        self._reused = self._find_reused()

    def is_used_once(self, value: Provenance) -> bool:
        """Whether each entry is a different uniform, on which the program depends through a single use."""
        return value.numbers is not None and not self._reused[value.numbers].any()

    def draws_from_each_key_once(self) -> bool:
        return not any(self._reused[numbers].any() for numbers in self._keys_drawn)

    def _find_reused(self) -> np.ndarray:
        reused = self._tally(self._uses) > 1
        reused[_UNTRACKED] = True
        spreading = True
        while spreading:
            spreading = False
            for children, parents in self._derivations:
                if not reused[children].all() and any(reused[numbers].any() for numbers in parents):
                    reused[children] = True
                    spreading = True
        return reused

    def _tally(self, uses: Sequence[_Use]) -> np.ndarray:
        numbers = np.concatenate([np.zeros(0, int), *(use.numbers.ravel() for use in uses)])
        return np.bincount(numbers, minlength=self._count)

    def _new_numbers(self, shape: Sequence[int], parents: list[np.ndarray]) -> np.ndarray:
        numbers = np.arange(self._count, self._count + math.prod(shape)).reshape(shape)
        self._count += numbers.size
        self._derivations.append((numbers, parents))
        return numbers

    def _use(self, values: Sequence[Provenance]) -> None:
        self._uses += [_Use(value.numbers) for value in values if value.numbers is not None]

    def constant(self, aval: AbstractValue, value: Operand) -> Provenance:
        return _NOTHING

    def literal(self, literal: Literal) -> Provenance:
        is_real = np.ndim(literal.val) == 0 and np.asarray(literal.val).dtype.kind in "iuf"
        return Provenance(constant=float(literal.val)) if is_real else _NOTHING

    def opaque(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance]:
        self._use(operands)
        if any(jaxprs.contains_primitive(inner, "random_bits") for inner in jaxprs.inner_jaxprs(eqn)):
            self._keys_drawn.append(_numbers_of(_NOTHING))
        return [_NOTHING] * len(eqn.outvars)

    def custom_call(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance]:
        return self.opaque(eqn, operands)

    def call(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance]:
        return self.default(eqn, operands) if is_searchsorted(eqn) else super().call(eqn, operands)

    def default(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance]:
        self._use(operands)
        return [_NOTHING] * len(eqn.outvars)

    # Moving entries, and elementwise steps.

    @rule(*numpy_rules.MOVEMENT_RULES)
    def move(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance] | None:
        moved = primitives.info_of(eqn).moved or slice(0)
        sources = operands[moved]
        indices = [index.constant for index in operands[len(sources) :]]
        if len(operands) == 1 and operands[0].constant is not None:
            return operands * len(eqn.outvars)
        if all(source.numbers is None for source in sources) or None in indices:
            return None
        shapes = [aval.shape for aval in jaxprs.in_avals(eqn)[moved]]
        arrays = [np.broadcast_to(_numbers_of(source), shape) for source, shape in zip(sources, shapes, strict=True)]
        results = numpy_rules.MOVEMENT_RULES[primitives.name_of(eqn)](eqn.params, *arrays, *indices)
        form = sources[0].form if all(source.form == sources[0].form for source in sources) else None
        return [Provenance(np.asarray(x), form) for x in (results if eqn.primitive.multiple_results else [results])]

    @rule("convert_element_type")
    def convert(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance] | None:
        before = jaxprs.in_avals(eqn)[0].dtype
        after = jaxprs.out_avals(eqn)[0].dtype
        same_kind = before.kind == after.kind or {before.kind, after.kind} == {"i", "u"}
        return operands if same_kind and after.itemsize >= 4 else None

    @rule("iota")
    def iota(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance]:
        return [Provenance(is_iota=len(eqn.params["shape"]) == 1)]

    @rule(*AFFINE)
    def affine(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance] | None:
        name = primitives.name_of(eqn)
        aval = jaxprs.out_avals(eqn)[0]
        if aval.dtype.kind != "f" or (name == "div" and not operands[1].constant and operands[0].numbers is None):
            return None
        if all(operand.constant is not None for operand in operands):
            constant = Form(Base.UNIFORM, operands[0].constant, 0.0).after(name, 0, operands[-1].constant).offset
            return [Provenance(constant=constant)]
        position = affine_operand(eqn, operands)
        if position is None:
            return None
        variate = operands[position]
        others = operands[:position] + operands[position + 1 :]
        self._use(others)
        form = None
        if variate.form is not None and all(other.constant is not None for other in others):
            other = others[0].constant if others else None
            form = None if name in ("mul", "div") and not other else variate.form.after(name, position, other)
        return [Provenance(np.broadcast_to(_numbers_of(variate), aval.shape), form)]

    @rule("max")
    def lower_bound(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance] | None:
        """Skip a bound that never binds, such as the one that ``jax.random.uniform`` ends with."""
        bound, variate = operands
        form = variate.form
        if bound.constant is None or form is None or form.base is not Base.UNIFORM:
            return None
        if bound.constant > min(form.offset, form.offset + form.scale) + np.finfo(np.float32).tiny:
            return None
        return [Provenance(np.broadcast_to(_numbers_of(variate), jaxprs.out_avals(eqn)[0].shape), form)]

    @rule("log")
    def logarithm(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance] | None:
        (variate,) = operands
        if variate.form is not None and variate.form.is_standard_uniform:
            return [Provenance(variate.numbers, Form(Base.LOG))]
        if variate.form == Form(Base.LOG, 0.0, -1.0):
            return [Provenance(variate.numbers, Form(Base.LOG_LOG))]
        return None

    @rule("ne")
    def is_nan(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance] | None:
        """Whether a variate is NaN does not depend on its uniform."""
        return [_NOTHING] if eqn.invars[0] is eqn.invars[1] else None

    @rule("name")
    def hint(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance]:
        (value,) = operands
        match hints.read(eqn)[0]:
            case Hint.CONSUMED:
                self._use(operands)
                is_standard = value.form is not None and value.form.is_standard_uniform
                self._consumed.append(_numbers_of(value if is_standard else _NOTHING))
                return [Provenance(consumed=value if is_standard else None)]
            case Hint.FRESH:
                # A simulator's draws are independent of the rest of the model if the uniforms that it consumed are.
                parents = list(self._consumed) or [_numbers_of(_NOTHING)]
                numbers = self._new_numbers(jaxprs.out_avals(eqn)[0].shape, parents)
                return [Provenance(numbers, Form(Base.UNIFORM, offset=1.0))]
        return operands

    # Keys.

    @rule("random_wrap")
    def wrap(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance] | None:
        words = operands[0].numbers
        if words is None or (words != words[..., :1]).any():
            return None
        return [Provenance(words[..., 0])]

    @rule("random_unwrap")
    def unwrap(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance]:
        return [Provenance(np.broadcast_to(_numbers_of(operands[0])[..., None], jaxprs.out_avals(eqn)[0].shape))]

    @rule("random_bits", "random_gamma", "random_poisson")
    def draw(self, eqn: JaxprEqn, operands: list[Provenance]) -> None:
        self._keys_drawn.append(_numbers_of(operands[0]))

    @rule("random_split")
    def split(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance]:
        self._use(operands)
        return [Provenance(self._new_numbers(jaxprs.out_avals(eqn)[0].shape, [_numbers_of(operands[0])]))]

    @rule("random_fold_in")
    def fold_in(self, eqn: JaxprEqn, operands: list[Provenance]) -> list[Provenance] | None:
        """Folding different integers into one key is one use of it, like splitting it."""
        key, data = operands
        parents = _numbers_of(key)
        shape = jaxprs.out_avals(eqn)[0].shape
        if parents.shape != shape and not data.is_iota:
            return None
        if data.constant is None:
            self._uses.append(_Use(parents, data.counter_depth))
            return [Provenance(self._new_numbers(shape, [parents]))]
        siblings = [numbers for (name, _), numbers in self._folded.items() if name == parents.tobytes()]
        if not siblings or self._depth:
            self._uses.append(_Use(parents))
        name = (parents.tobytes(), data.constant)
        if name not in self._folded:
            self._folded[name] = self._new_numbers(shape, [parents])
        return [Provenance(self._folded[name].reshape(shape))]

    # Control flow.

    def _handed_on(self, value: Provenance, aval: AbstractValue, parents: list[np.ndarray]) -> Provenance:
        """Return new numbers for a value that stands for several others in turn."""
        if value.numbers is None:
            return _NOTHING
        return Provenance(self._new_numbers(getattr(aval, "shape", ()), parents), value.form)

    def _loop(
        self,
        eqn: JaxprEqn,
        body: ClosedJaxpr,
        consts: list[Provenance],
        start: list[Provenance],
        xs: list[Provenance],
        test: tuple[ClosedJaxpr, list[Provenance]] | None = None,
    ) -> list[Provenance]:
        """Walk a loop, and return what it carries at its end."""
        self._use([*start, *xs])
        self._depth += 1
        first_use = len(self._uses)
        first_inner_number = self._count
        avals = body.in_avals[len(consts) :]
        parents = [[_numbers_of(value)] for value in start]
        counters = _counters(body, len(consts), len(start))

        carry = []
        for value, aval, sources, is_counter in zip(start, avals, parents, counters, strict=False):
            # The law of a carried uniform could change from one iteration to the next.
            inner = dataclasses.replace(self._handed_on(value, aval, sources), form=None)
            carry.append(Provenance(counter_depth=self._depth) if is_counter else inner)
        rows = []
        for value, aval in zip(xs, avals[len(start) :], strict=True):
            inner = self._handed_on(value, aval, [_numbers_of(value)])
            rows.append(Provenance(counter_depth=self._depth) if value.is_iota else inner)

        if test is not None:
            self.run_inside(eqn, test[0], [*test[1], *carry])
        results = self.run_inside(eqn, body, [*consts, *carry, *rows])
        self._use(results)
        for sources, result in zip(parents, results, strict=False):
            sources.append(_numbers_of(result))

        # What comes from outside the loop is used again at each iteration.
        repeated = [use for use in self._uses[first_use:] if use.counter_depth != self._depth]
        self._uses += [_Use(use.numbers[use.numbers < first_inner_number]) for use in repeated]
        self._uses[first_use:] = [_Use(use.numbers, _outside(use, self._depth)) for use in self._uses[first_use:]]
        self._depth -= 1
        return [self._handed_on(*each) for each in zip(carry, avals, parents, strict=False)]

    def scan(self, loop: Scan, operands: list[Provenance]) -> list[Provenance]:
        carry = self._loop(loop.eqn, loop.body, *loop.split_operands(operands))
        return [*carry, *[_NOTHING] * (len(loop.eqn.outvars) - len(carry))]

    def while_loop(self, loop: While, operands: list[Provenance]) -> list[Provenance]:
        test_consts, body_consts, start = loop.split_operands(operands)
        carry = self._loop(loop.eqn, loop.body, body_consts, start, [], (loop.test, test_consts))
        # A batched loop goes on drawing from the last key of a member that has ended, and throws the draws away.
        return [_NOTHING] * len(carry) if loop.is_batched else carry

    def cond(self, cond: Cond, operands: list[Provenance]) -> list[Provenance]:
        """Only one branch runs, so a number is used as often as in the branch that uses it most."""
        arguments = cond.split_operands(operands)[1]
        uses_before = self._uses
        uses_by_branch = []
        results_by_branch = []
        for branch in cond.branches:
            self._uses = []
            results_by_branch.append(self.run_inside(cond.eqn, branch, arguments))
            self._use(results_by_branch[-1])
            uses_by_branch.append(self._uses)
        most = functools.reduce(np.maximum, map(self._tally, uses_by_branch))
        self._uses = [*uses_before, _Use(np.repeat(np.arange(len(most)), most))]
        results = []
        for var, choices in zip(cond.eqn.outvars, zip(*results_by_branch, strict=True), strict=True):
            result = self._handed_on(choices[0], var.aval, [*map(_numbers_of, choices)])
            results.append(dataclasses.replace(result, form=None))
        return results


def is_searchsorted(eqn: JaxprEqn) -> bool:
    """Whether an equation is a whole call of ``jnp.searchsorted``, which is one use of each value that it looks up."""
    if primitives.structure_of(eqn) is not Structure.CALL or len(eqn.invars) != 2 or len(eqn.outvars) != 1:
        return False
    return _SEARCHSORTED.is_callee(eqn)


def affine_operand(eqn: JaxprEqn, operands: Sequence[Provenance]) -> int | None:
    """Return which operand of one of the ``AFFINE`` primitives is followed into its result, if any is."""
    candidates = operands[:1] if primitives.name_of(eqn) == "div" else operands
    return next((position for position, value in enumerate(candidates) if value.numbers is not None), None)


def _numbers_of(value: Provenance) -> np.ndarray:
    return np.array(_UNTRACKED) if value.numbers is None else value.numbers


def _outside(use: _Use, depth: int) -> int | None:
    """Return the ``counter_depth`` of a use once the loop at this depth has been left."""
    return None if use.counter_depth == depth else use.counter_depth


def _counters(body: ClosedJaxpr, num_consts: int, num_carry: int) -> list[bool]:
    """Return whether each value that a loop carries is an integer that grows by a fixed step."""
    jaxpr = jaxprs.open_jaxpr(body)
    steps = {
        (eqn.invars[0], eqn.outvars[0])
        for eqn in jaxpr.eqns
        if primitives.name_of(eqn) == "add"
        and jaxprs.out_avals(eqn)[0].dtype.kind in "iu"
        and not isinstance(eqn.invars[0], Literal)
        and isinstance(eqn.invars[1], Literal)
        and np.all(eqn.invars[1].val != 0)
    }
    pairs = zip(jaxpr.invars[num_consts:], jaxpr.outvars[:num_carry], strict=False)
    return [not isinstance(after, Literal) and (before, after) in steps for before, after in pairs]


def uses_each_key_once(simulator: ClosedJaxpr) -> bool:
    """Whether the draws of a simulator are surely independent. Its last input is the two words of its key."""
    return ReuseAnalysis(simulator, last_input_is_key=True).draws_from_each_key_once()
