"""The interpreter's two modes, through every kind of control flow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

from jaxvr.jaxpr import interpreter, jaxprs
from jaxvr.jaxpr.control_flow import Cond, Scan
from jaxvr.jaxpr.interpreter import Analysis, Evaluator, GuidedEvaluator, UnsupportedPrimitiveError, rule


class CountSines(Evaluator):
    @rule(lax.sin_p)
    def count(self, eqn, operands):
        self.state += 1
        return jaxprs.bind(eqn, operands)


class Dependence(Analysis):
    memoize = True

    def join(self, first, second):
        return first | second

    def constant(self, aval, value):
        return frozenset()


def scanned(x):
    return lax.scan(lambda carry, row: (jnp.sin(carry) + row * x, carry), x, jnp.arange(5.0), reverse=True)


def looped(x):
    return lax.while_loop(lambda c: c[0] + 0 * jnp.sin(c[1]) < 3, lambda c: (c[0] + 1, jnp.sin(c[1])), (x, x))


def branched(x):
    return lax.cond(x > 0, lambda: jnp.sin(jnp.sin(x)), lambda: jnp.sin(x))


def nested(x):
    return lax.fori_loop(0, 4, lambda _, y: jax.checkpoint(jax.jit(branched))(-y), x)


def batched(x):
    return jax.vmap(looped)(x + jnp.arange(3.0))


@pytest.mark.parametrize("function, sines", [(scanned, 5), (looped, 7), (branched, 2), (nested, 6), (batched, 7)])
def test_a_state_follows_the_order_of_execution(function, sines):
    x = jnp.float32(0.5)
    closed = jax.make_jaxpr(function)(x)
    counter = CountSines(jnp.int32(0))
    results = counter.run(closed, [x])
    assert counter.state == sines
    stateless = jaxprs.evaluate(Evaluator(None).trace(closed), x)
    for expected, first, second in zip(jax.tree.leaves(function(x)), results, stateless, strict=True):
        np.testing.assert_allclose([first, second], [expected, expected], rtol=1e-6)


def test_a_state_can_end_a_loop():
    class Impatient(CountSines):
        def may_continue(self):
            return self.state < 10

    closed = jax.make_jaxpr(lambda x: lax.while_loop(lambda y: y < 2, jnp.sin, x))(1.0)
    counter = Impatient(jnp.int32(0))
    counter.run(closed, [1.0])
    assert counter.state == 10


def test_a_batched_loop_is_rebuilt_with_one_test():
    closed = jax.make_jaxpr(jax.vmap(looped))(jnp.zeros(3))
    rebuilt = jax.make_jaxpr(lambda *x: interpreter.rebuild(closed.eqns[-1], x))(*jaxprs.in_avals(closed.eqns[-1]))
    assert interpreter.While.of(closed.eqns[-1]).is_batched
    assert not interpreter.While.of(rebuilt.eqns[-1]).is_batched


def test_a_checkpoint_keeps_its_options():
    closed = jax.make_jaxpr(jax.checkpoint(lambda x, y: x * y, prevent_cse=(True, False)))(1.0, 2.0)
    assert Evaluator(None).trace(closed).eqns[0].params["prevent_cse"] == (True, False)


def test_a_custom_derivative_survives():
    closed = jax.make_jaxpr(jax.custom_gradient(lambda x: (x, lambda g: 7 * g)))(1.0)
    assert jax.grad(lambda x: CountSines(0).run(closed, [x])[0])(1.0) == 7


@pytest.mark.parametrize(
    "function",
    [
        lambda x: lax.custom_linear_solve(lambda y: y, x, lambda _, b: jnp.sin(b)),
        lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        lambda x: x.at[0].apply(jnp.sin),
    ],
)
def test_what_cannot_be_seen_through_is_refused(function):
    closed = jax.make_jaxpr(function)(jnp.ones(2))
    with pytest.raises(UnsupportedPrimitiveError, match="CountSines cannot follow"):
        CountSines(0).trace(closed)
    with pytest.raises(UnsupportedPrimitiveError):
        Dependence().solve(closed, [frozenset("x")])
    assert Evaluator(None).trace(closed).eqns[-1].primitive is closed.eqns[-1].primitive


def test_an_analysis_refuses_a_reference():
    def through_memory(x):
        cell = jax.new_ref(0.0)
        cell[...] = x
        return cell[...]

    with pytest.raises(UnsupportedPrimitiveError):
        Dependence().solve(jax.make_jaxpr(through_memory)(1.0), [frozenset("x")])


def test_a_name_stands_only_for_the_primitive_of_jax():
    class Negate(Evaluator):
        @rule("sin")
        def negate(self, eqn, operands):
            return [-operands[0]] if eqn.invars[0].aval.ndim == 0 else None

    namesake = Primitive("sin")
    namesake.def_abstract_eval(lambda x: x)
    closed = jax.make_jaxpr(lambda x, y: (lax.sin(x), lax.sin(y), namesake.bind(x)))(1.0, jnp.ones(2))
    assert [eqn.primitive for eqn in Negate(None).trace(closed).eqns] == [lax.neg_p, lax.sin_p, namesake]


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda a, b, c: lax.scan(lambda s, _: ((s[1], s[2], s[2]), s[0]), (a, b, c), length=9), "abc bc c abc"),
        (lambda a, b, c: lax.while_loop(lambda s: s[0] < c, lambda s: (s[0] + 1, s[1] * 2), (a, b)), "ac abc"),
        (lambda a, b, c: lax.cond(a > 0, lambda: (b, 1.0), lambda: (c, 2.0)), "abc a"),
        (lambda a, b, c: jax.jit(lambda x, y: (jax.nn.relu(y), x))(a, b), "b a"),
    ],
)
def test_an_analysis_finds_the_fixed_point(function, expected):
    closed = jax.make_jaxpr(function)(*np.ones(3, np.float32))
    solution = Dependence().solve(closed, [frozenset(name) for name in "abc"])
    assert solution.outputs == [frozenset(names) for names in expected.split()]


def test_an_analysis_knows_what_encloses_an_equation():
    class Predicates(Dependence):
        memoize = False

        @rule("sin")
        def record(self, eqn, operands):
            self.predicates = [outer.predicate for outer in self.enclosing]

    def function(a, b):
        return lax.while_loop(lambda x: x < 1, lambda x: lax.cond(b > 0, lax.sin, lax.cos, x), a)

    analysis = Predicates()
    analysis.solve(jax.make_jaxpr(function)(0.0, 0.0), [frozenset("a"), frozenset("b")])
    assert analysis.predicates == [frozenset("ab"), frozenset("b")]


def test_an_evaluator_reads_the_solution_of_each_call_apart():
    class DropSinesOfA(GuidedEvaluator):
        @rule("sin")
        def drop(self, eqn, operands):
            return operands if "a" in self.solution[eqn.invars[0]] else None

    shared = jax.jit(lax.sin)
    closed = jax.make_jaxpr(lambda a, b: (shared(a), shared(b)))(1.0, 1.0)
    solution = Dependence().solve(closed, [frozenset("a"), frozenset("b")])
    np.testing.assert_allclose(DropSinesOfA(solution, None).run(closed, [1.0, 1.0]), [1, np.sin(1)], rtol=1e-6)


def test_the_views_split_operands_and_choose_platforms():
    loop = Scan.of(jax.make_jaxpr(scanned)(1.0).eqns[-1])
    assert (loop.length, loop.reverse) == (5, True)
    assert loop.split_operands("abc") == (["a"], ["b"], ["c"])
    assert loop.split_results("ab") == (["a"], ["b"])
    choice = Cond.of(jax.make_jaxpr(lambda x: lax.platform_dependent(x, tpu=lax.sin, default=lax.cos))(1.0).eqns[-1])
    assert jaxprs.contains_primitive(choice.branch_for("tpu"), "sin")
    assert jaxprs.contains_primitive(choice.branch_for("cpu"), "cos")
