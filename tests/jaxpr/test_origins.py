"""Functions are recognised by identity, and a message finds the user's line."""

import inspect

import jax
import jax.numpy as jnp
import jax.scipy.special
from jax import lax

from jaxvr.jaxpr import origins
from jaxvr.jaxpr.interpreter import Evaluator, rule
from jaxvr.jaxpr.origins import FunctionSet


def at_selections(function, question):
    answers = []

    class Ask(Evaluator):
        def custom_call(self, eqn, operands):
            return self.call(eqn, operands)

        @rule("select_n")
        def ask(self, eqn, operands):
            answers.append(question(eqn, self.enclosing))

    Ask(None).trace(jax.make_jaxpr(function)(1.0))
    return answers


def make_step():
    return lambda x: jnp.where(x > 0, 1.0, 0.0)


def test_a_function_is_not_known_by_its_name_or_its_text():
    text = "lambda x: lax.fori_loop(0, 2, lambda _, y: jnp.where(y > 0, 1.0, 0.0), x)"
    step, twin = (eval(text, {"lax": lax, "jnp": jnp}) for _ in range(2))
    assert at_selections(lambda x: step(x) + twin(x), FunctionSet(jax.jit(step)).wrote) == [True, False]
    assert at_selections(make_step(), FunctionSet(make_step).wrote) == [True]


def test_a_module_stands_for_what_it_defines_and_not_for_what_it_imports():
    special = FunctionSet(inspect.getmodule(jax.scipy.special.ndtr))
    *theirs, ours = at_selections(lambda x: make_step()(jax.scipy.special.ndtr(x)), special.wrote)
    assert theirs and all(theirs) and not ours


def test_a_callee_is_the_function_that_was_jitted(key):
    samplers = FunctionSet(inspect.getmodule(jax.random.binomial))
    for function, expected in [(jax.random.binomial, True), (lambda *x: jax.random.binomial(*x), False)]:
        batched = jax.vmap(jax.jit(function), (None, 0, None))
        assert samplers.is_callee(jax.make_jaxpr(batched)(key, jnp.ones(2), 0.5).eqns[-1]) == expected


def test_a_line_inside_a_library_is_reported_as_the_users_call():
    step = make_step()
    (traceback,) = at_selections(step, origins.user_traceback)
    assert origins.line_of(traceback) == f"{__file__}:{step.__code__.co_firstlineno}"
