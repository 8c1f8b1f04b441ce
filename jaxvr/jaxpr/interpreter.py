"""The one interpreter of jaxprs. A pass is a subclass with a table of rules, keyed by the primitive.

``Interpreter`` walks the equations and chooses a rule for each. Its two subclasses know how to go through loops and
branches, so that a pass need not:

- ``Evaluator`` traces the program again, and threads a state of the pass's own through it.
- ``Analysis`` computes a property of every variable, and finds its fixed point in loops.

For example, this pass counts the exponentials that a program really evaluates::

    class CountExponentials(Evaluator[Array]):
        @rule(lax.exp_p)
        def count(self, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
            self.state += 1
            return jaxprs.bind(eqn, operands)

A pass that unrolls loops or emits code for them subclasses ``Interpreter``, and is handed their typed views.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import jax
from jax import Array, lax
from jax.core import AbstractValue
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Cond, Scan, While
from jaxvr.jaxpr.jaxprs import AnyJaxpr, Atom, Operand
from jaxvr.jaxpr.primitives import Structure

V = TypeVar("V")  # What a pass holds for each variable.
P = TypeVar("P")  # A property that an analysis computes.
S = TypeVar("S")  # The state that an evaluator threads through a program, which is a pytree of arrays.
Method = TypeVar("Method", bound=Callable[..., object])

# A primitive, or the name of one of JAX's own.
RuleKey: TypeAlias = Primitive | str


class UnsupportedPrimitiveError(NotImplementedError):
    """A pass has met an equation that it cannot see through, and has no safe way round it."""

    def __init__(self, interpreter: object, eqn: JaxprEqn):
        super().__init__(f"{type(interpreter).__name__} cannot follow the operation `{eqn.primitive.name}`.")
        self.eqn = eqn


def rule(*keys: RuleKey) -> Callable[[Method], Method]:
    """Make a method ``(self, eqn, operands) -> results`` the rule for some primitives.

    A rule may return None, and the equation is then treated as if it had no rule.
    """

    def register(method: Method) -> Method:
        vars(method).setdefault("rule_keys", []).extend(keys)
        return method

    return register


class Enclosing(NamedTuple, Generic[V]):
    """A call, a loop or a branch that the interpreter is inside.

    Attributes:
        predicate: in an ``Analysis``, the property of a cond's index or of a while loop's test. Otherwise None.
    """

    eqn: JaxprEqn
    predicate: V | None


class Interpreter(Generic[V]):
    """Walks a jaxpr with a value of type ``V`` for each variable.

    An equation goes to its primitive's rule if there is one, and otherwise to the method for its ``Structure``.
    Calls are inlined. Every other method raises until a subclass defines it.

    Attributes:
        rules: the name of the method for each primitive, as collected from the ``rule`` decorators.
        jaxpr: the jaxpr whose equations are now being walked.
        enclosing: the equations that it lies inside, the outermost first.
    """

    rules: ClassVar[Mapping[RuleKey, str]] = {}
    jaxpr: Jaxpr
    enclosing: tuple[Enclosing[V], ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        rules = dict(cls.rules)
        for name, method in vars(cls).items():
            rules.update(dict.fromkeys(getattr(method, "rule_keys", ()), name))
        cls.rules = rules

    def run(self, jaxpr: AnyJaxpr, arguments: Sequence[V]) -> list[V]:
        """Interpret a jaxpr, and return the values of its results."""
        values = self._walk(jaxpr, arguments)
        return [values[atom] for atom in map(_key_of, jaxprs.open_jaxpr(jaxpr).outvars)]

    def run_inside(self, eqn: JaxprEqn, jaxpr: AnyJaxpr, arguments: Sequence[V], predicate: V | None = None) -> list[V]:
        """Interpret one of an equation's jaxprs. Every descent passes through here."""
        outer = self.enclosing
        self.enclosing = (*outer, Enclosing(eqn, predicate))
        try:
            return self.run(jaxpr, arguments)
        finally:
            self.enclosing = outer

    def _walk(self, closed: AnyJaxpr, arguments: Sequence[V]) -> dict[Hashable, V]:
        """Return the value of every variable and literal of a jaxpr."""
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        values: dict[Hashable, V] = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, const in zip(jaxpr.constvars, consts, strict=True):
            values[var] = self.constant(var.aval, const)

        def read(atom: Atom) -> V:
            if isinstance(atom, Literal):
                values[_key_of(atom)] = self.literal(atom)
            return values[_key_of(atom)]

        outer = getattr(self, "jaxpr", jaxpr)
        self.jaxpr = jaxpr
        try:
            for eqn in jaxpr.eqns:
                results = self.apply(eqn, [read(atom) for atom in eqn.invars])
                values.update(zip(eqn.outvars, results, strict=True))
            for atom in jaxpr.outvars:
                read(atom)
        finally:
            self.jaxpr = outer
        return values

    def has_rule(self, eqn: JaxprEqn) -> bool:
        return eqn.primitive in self.rules or primitives.name_of(eqn) in self.rules

    def apply(self, eqn: JaxprEqn, operands: list[V]) -> list[V]:
        """Interpret one equation. Override this for whatever a pass does to all of them."""
        method = self.rules.get(eqn.primitive) or self.rules.get(primitives.name_of(eqn))
        if method is not None:
            results = getattr(self, method)(eqn, operands)
            if results is not None:
                return list(results)
        return self.apply_without_rule(eqn, operands)

    def apply_without_rule(self, eqn: JaxprEqn, operands: list[V]) -> list[V]:
        """Hand an equation to the method for its structure."""
        match primitives.structure_of(eqn):
            case Structure.FIRST_ORDER:
                return self.default(eqn, operands)
            case Structure.CALL:
                return self.call(eqn, operands)
            case Structure.CHECKPOINT:
                return self.checkpoint(eqn, operands)
            case Structure.CUSTOM_CALL:
                return self.custom_call(eqn, operands)
            case Structure.SCAN:
                return self.scan(Scan.of(eqn), operands)
            case Structure.WHILE:
                return self.while_loop(While.of(eqn), operands)
            case Structure.COND:
                return self.cond(Cond.of(eqn), operands)
            case Structure.OPAQUE:
                return self.opaque(eqn, operands)

    def constant(self, aval: AbstractValue, value: Operand) -> V:
        """Return what stands for a constant of the jaxpr."""
        raise NotImplementedError

    def literal(self, literal: Literal) -> V:
        """Return what stands for a number that is written in an equation."""
        return self.constant(literal.aval, literal.val)

    def default(self, eqn: JaxprEqn, operands: list[V]) -> list[V]:
        """Interpret a first-order primitive that has no rule."""
        raise UnsupportedPrimitiveError(self, eqn)

    def call(self, eqn: JaxprEqn, operands: list[V]) -> list[V]:
        """Interpret a call such as ``jit``, by inlining it."""
        return self.run_inside(eqn, jaxprs.callee(eqn), operands)

    def checkpoint(self, eqn: JaxprEqn, operands: list[V]) -> list[V]:
        """Interpret a call of ``jax.checkpoint``."""
        return self.call(eqn, operands)

    def custom_call(self, eqn: JaxprEqn, operands: list[V]) -> list[V]:
        """Interpret a ``custom_jvp``, ``custom_vjp`` or ``custom_vmap`` function. Its rule is not looked at."""
        return self.call(eqn, operands)

    def scan(self, loop: Scan, operands: list[V]) -> list[V]:
        return self.opaque(loop.eqn, operands)

    def while_loop(self, loop: While, operands: list[V]) -> list[V]:
        return self.opaque(loop.eqn, operands)

    def cond(self, cond: Cond, operands: list[V]) -> list[V]:
        return self.opaque(cond.eqn, operands)

    def opaque(self, eqn: JaxprEqn, operands: list[V]) -> list[V]:
        """Interpret an equation that the pass cannot see through. An override must assume the worst of it."""
        raise UnsupportedPrimitiveError(self, eqn)


def _key_of(atom: Atom) -> Hashable:
    """A literal cannot be hashed, so its identity stands for it. The jaxpr keeps it alive."""
    return id(atom) if isinstance(atom, Literal) else atom


class Evaluator(Interpreter[Operand], Generic[S]):
    """Evaluates or traces a jaxpr again, with the pass's rules in place of some primitives.

    Loops, branches and checkpoints are rebuilt around their interpreted bodies. A function with a custom rule is
    opaque, since inlining it would lose the rule. A pass that comes after all differentiation can override
    ``custom_call`` to return ``self.call(eqn, operands)``.

    Attributes:
        state: a pytree of arrays that rules may read and replace, keeping its types. Every loop carries it and every
            branch returns it, so it follows the order of execution. It is None for a pass that needs none.
    """

    def __init__(self, state: S):
        self.state = state

    def trace(self, jaxpr: ClosedJaxpr) -> ClosedJaxpr:
        """Return the jaxpr of the rewritten program, for a pass with no state."""
        return jax.make_jaxpr(lambda *arguments: self.run(jaxpr, arguments))(*jaxpr.in_avals)

    def enters(self, eqn: JaxprEqn) -> bool:
        """Whether to go inside a higher-order equation. One that the pass has no business in is bound as it stands."""
        return True

    def may_continue(self) -> Array | None:
        """Return a boolean, computed from the state, that ends every while loop once it is false; or None."""
        return None

    def apply_without_rule(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        if primitives.structure_of(eqn) is Structure.FIRST_ORDER or self.enters(eqn):
            return super().apply_without_rule(eqn, operands)
        return jaxprs.bind(eqn, operands)

    def constant(self, aval: AbstractValue, value: Operand) -> Operand:
        return value

    def default(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return jaxprs.bind(eqn, operands)

    def custom_call(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.opaque(eqn, operands)

    def opaque(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        """Bind the equation as it stands, unless that would hide a primitive from its rule."""
        for inner in jaxprs.inner_jaxprs(eqn):
            if any(map(self.has_rule, jaxprs.all_equations(inner))):
                raise UnsupportedPrimitiveError(self, eqn)
        return jaxprs.bind(eqn, operands)

    def _run_from(
        self, state: S, eqn: JaxprEqn, jaxpr: AnyJaxpr, arguments: Sequence[Operand]
    ) -> tuple[S, list[Operand]]:
        """Run an inner jaxpr as a pure function of the state, which is what JAX's control flow needs."""
        outer = self.state
        self.state = state
        try:
            results = self.run_inside(eqn, jaxpr, arguments)
            return self.state, results
        finally:
            self.state = outer

    def checkpoint(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        def body(state: S, *arguments: Operand) -> tuple[S, list[Operand]]:
            return self._run_from(state, eqn, jaxprs.callee(eqn), arguments)

        prevent_cse = eqn.params["prevent_cse"]
        if isinstance(prevent_cse, tuple):  # It has a flag for each operand.
            prevent_cse = (False, *prevent_cse)
        checkpointed = jax.checkpoint(body, prevent_cse=prevent_cse, policy=eqn.params["policy"])
        self.state, results = checkpointed(self.state, *operands)
        return results

    def scan(self, loop: Scan, operands: list[Operand]) -> list[Operand]:
        consts, start, xs = loop.split_operands(operands)

        def step(carried: tuple[S, list[Operand]], x: list[Operand]) -> tuple[tuple[S, list[Operand]], list[Operand]]:
            state, carry = carried
            state, results = self._run_from(state, loop.eqn, loop.body, [*consts, *carry, *x])
            carry, y = loop.split_results(results)
            return (state, carry), y

        (self.state, last), ys = lax.scan(step, (self.state, start), xs, loop.length, loop.reverse, loop.unroll)
        return [*last, *ys]

    def while_loop(self, loop: While, operands: list[Operand]) -> list[Operand]:
        """Rebuild the loop. A batched one becomes a loop with a scalar test, which runs until all members end."""
        test_consts, body_consts, start = loop.split_operands(operands)

        def test(state: S, carry: list[Operand]) -> tuple[S, Array]:
            state, (running,) = self._run_from(state, loop.eqn, loop.test, [*test_consts, *carry])
            return state, running

        def body(state: S, carry: list[Operand]) -> tuple[S, list[Operand]]:
            return self._run_from(state, loop.eqn, loop.body, [*body_consts, *carry])

        state = self.state
        if not jax.tree.leaves(state) and not loop.is_batched:
            return lax.while_loop(lambda carry: test(state, carry)[1], lambda carry: body(state, carry)[1], start)

        # JAX's test cannot return a state, so ours is made at the end of each iteration and its answer is carried.
        def tested(state: S, carry: list[Operand]) -> _TestedCarry[S]:
            self.state, running = test(state, carry)
            allowed = self.may_continue()
            return _TestedCarry(running if allowed is None else running & allowed, self.state, carry)

        def iterate(before: _TestedCarry[S]) -> _TestedCarry[S]:
            state, carry = body(before.state, before.carry)
            if loop.is_batched:
                carry = [_where(before.running, new, old) for new, old in zip(carry, before.carry, strict=True)]
            return tested(state, carry)

        def any_running(now: _TestedCarry[S]) -> Array:
            return now.running.any() if loop.is_batched else now.running

        _, self.state, last = lax.while_loop(any_running, iterate, tested(state, start))
        return last

    def cond(self, cond: Cond, operands: list[Operand]) -> list[Operand]:
        index, arguments = cond.split_operands(operands)
        branches = [functools.partial(self._run_from, self.state, cond.eqn, x, arguments) for x in cond.branches]
        self.state, results = lax.switch(index, branches)
        return results


class _TestedCarry(NamedTuple, Generic[S]):
    running: Array
    state: S
    carry: list[Operand]


def _where(running: Array, new: Array, old: Array) -> Array:
    """Keep the old values for the members of a batched loop that have ended. The members are the leading axes."""
    return lax.select(lax.broadcast_in_dim(running, old.shape, range(running.ndim)), new, old)


@dataclasses.dataclass(frozen=True, eq=False)
class Solution(Generic[P]):
    """The properties that an analysis has found in one jaxpr. In a loop's body they hold for every iteration."""

    jaxpr: Jaxpr
    _properties: Mapping[Hashable, P]
    _inner: Mapping[tuple[JaxprEqn, Jaxpr], "Solution[P]"]

    def __getitem__(self, atom: Atom) -> P:
        return self._properties[_key_of(atom)]

    @property
    def inputs(self) -> list[P]:
        return [self[var] for var in self.jaxpr.invars]

    @property
    def outputs(self) -> list[P]:
        return [self[atom] for atom in self.jaxpr.outvars]

    def operands(self, eqn: JaxprEqn) -> list[P]:
        return [self[atom] for atom in eqn.invars]

    def results(self, eqn: JaxprEqn) -> list[P]:
        return [self[var] for var in eqn.outvars]

    def inside(self, eqn: JaxprEqn, jaxpr: AnyJaxpr) -> "Solution[P]":
        """Return the solution for one of an equation's jaxprs, which the analysis must have entered."""
        return self._inner[eqn, jaxprs.open_jaxpr(jaxpr)]


class Analysis(Interpreter[P]):
    """A forward dataflow analysis, which computes a property of each variable and runs nothing.

    A subclass defines ``join``, ``constant`` and its rules. Properties are compared with ``==``, and repeated joins
    must reach a fixed point. A loop's body is walked until they do, so rules see an equation several times, and the
    last time with its final properties.

    Attributes:
        memoize: set this if the properties can be hashed, and if the rules neither record anything nor read
            ``enclosing``. Each jaxpr is then walked once for each list of input properties.
    """

    memoize: ClassVar[bool] = False

    def __init__(self) -> None:
        self._solved: dict[tuple[AnyJaxpr, tuple[P, ...]], Solution[P]] = {}
        self._inner: dict[tuple[JaxprEqn, Jaxpr], Solution[P]] = {}

    def join(self, first: P, second: P) -> P:
        """Return the property of a value that may have either of two."""
        raise NotImplementedError

    def controlled(self, eqn: JaxprEqn, value: P, predicate: P) -> P:
        """Return the property of a cond's result or a while loop's carry, given that of the index or the test."""
        return self.join(value, predicate)

    def default(self, eqn: JaxprEqn, operands: list[P]) -> list[P]:
        """Give each result the join of all the operands."""
        if not operands:
            return [self.constant(var.aval, None) for var in eqn.outvars]
        return [functools.reduce(self.join, operands)] * len(eqn.outvars)

    def solve(self, jaxpr: AnyJaxpr, inputs: Sequence[P]) -> Solution[P]:
        """Find the property of every variable, from those of the inputs."""
        key = (jaxpr, tuple(inputs))
        if self.memoize and key in self._solved:
            return self._solved[key]
        outer = self._inner
        self._inner = {}
        try:
            solution = Solution(jaxprs.open_jaxpr(jaxpr), self._walk(jaxpr, inputs), self._inner)
        finally:
            self._inner = outer
        if self.memoize:
            self._solved[key] = solution
        return solution

    def run(self, jaxpr: AnyJaxpr, arguments: Sequence[P]) -> list[P]:
        solution = self.solve(jaxpr, arguments)
        if self.enclosing:
            self._inner[self.enclosing[-1].eqn, solution.jaxpr] = solution
        return solution.outputs

    def scan(self, loop: Scan, operands: list[P]) -> list[P]:
        consts, carry, xs = loop.split_operands(operands)
        while True:
            after, ys = loop.split_results(self.run_inside(loop.eqn, loop.body, [*consts, *carry, *xs]))
            widened = list(map(self.join, carry, after))
            if widened == carry:
                return [*carry, *ys]
            carry = widened

    def while_loop(self, loop: While, operands: list[P]) -> list[P]:
        test_consts, body_consts, carry = loop.split_operands(operands)
        predicate: P | None = None  # Whether the test is made again depends on its own last answer.
        while True:
            (test,) = self.run_inside(loop.eqn, loop.test, [*test_consts, *carry], predicate)
            test = test if predicate is None else self.join(predicate, test)
            after = self.run_inside(loop.eqn, loop.body, [*body_consts, *carry], test)
            widened = [self.controlled(loop.eqn, value, test) for value in map(self.join, carry, after)]
            if widened == carry and test == predicate:
                return carry
            carry = widened
            predicate = test

    def cond(self, cond: Cond, operands: list[P]) -> list[P]:
        index, arguments = cond.split_operands(operands)
        by_branch = [self.run_inside(cond.eqn, branch, arguments, index) for branch in cond.branches]
        joined = [functools.reduce(self.join, choices) for choices in zip(*by_branch, strict=True)]
        return [self.controlled(cond.eqn, value, index) for value in joined]


class GuidedEvaluator(Evaluator[S], Generic[S, P]):
    """An evaluator whose rules can read what an analysis has found.

    Attributes:
        solution: the properties in the jaxpr that is now being walked.
    """

    def __init__(self, solution: Solution[P], state: S):
        super().__init__(state)
        self.solution = solution

    def run_inside(
        self, eqn: JaxprEqn, jaxpr: AnyJaxpr, arguments: Sequence[Operand], predicate: Operand | None = None
    ) -> list[Operand]:
        outer = self.solution
        self.solution = outer.inside(eqn, jaxpr)
        try:
            return super().run_inside(eqn, jaxpr, arguments, predicate)
        finally:
            self.solution = outer


def fixed_point(step: Callable[[P], P], start: P) -> P:
    """Apply a monotone ``step`` until it changes nothing. This is for loops that lie outside any jaxpr."""
    while True:
        following = step(start)
        if following == start:
            return start
        start = following


def rebuild(eqn: JaxprEqn, operands: Sequence[Operand]) -> list[Operand]:
    """Trace one call, loop or branch again with its jaxprs as they are. This gives a batched loop a scalar test."""
    return _OutermostOnly(None).apply(eqn, list(operands))


class _OutermostOnly(Evaluator[None]):
    def enters(self, eqn: JaxprEqn) -> bool:
        return not self.enclosing
