"""A simulator with the same law, more of whose draws can be counted and are monotone in a uniform."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxvr.jaxpr import jaxprs
from jaxvr.transforms.keys import inversions
from jaxvr.transforms.keys.flow import CONSTANT, Flow, Tag

TURNS = 32  # of a while loop, whose draws get coordinates


def rewritten(flow: Flow, closed: Any, tags: list[Tag], peel: bool) -> Any:
    """Only draws from the simulator's own key change. With ``peel``, its outermost while loops start as scans."""
    return jax.make_jaxpr(functools.partial(_run, flow, peel, closed, tags))(*closed.in_avals)


def _run(flow: Flow, peel: bool, closed: Any, tags: list[Tag], *values: Any) -> list[Any]:
    jaxpr, consts = jaxprs.jaxpr_and_consts(closed)

    def apply(eqn: Any, operands: list[Any]) -> list[Any]:
        values, given = [x for x, _ in operands], [tag for _, tag in operands]
        (tags, inside), name = flow.step(eqn, given), eqn.primitive.name

        def inner(closed: Any, *values: Any) -> list[Any]:
            return _run(flow, peel and name not in ("scan", "while"), closed, inside[closed], *values)

        if not any(tag.ours for tag in given):
            results = jaxprs.bind(eqn, values)
        elif given[0].ours and not given[0].other and (function := inversions.inverted(eqn)):
            results = [function(*values)]
        elif not jaxprs.can_rebuild(eqn):
            results = jaxprs.bind(eqn, values)
        else:
            peeled = peel and name == "while" and not jaxprs.has_batched_predicate(eqn) and not eqn.effects
            results = jaxprs.rebuild(eqn, _after_some_turns(eqn, values, inner) if peeled else values, inner)
        return list(zip(results, tags, strict=True))

    inputs = [(x, CONSTANT) for x in consts], list(zip(values, tags, strict=True))
    return [x for x, _ in jaxprs.replay(jaxpr, inputs[0], inputs[1], apply, lambda x: (x.val, CONSTANT))]


def _free_running(body: Any, fixed: int) -> list[bool]:
    """Which of a loop's keys and counters go on from one another alone, whatever is drawn."""
    free = [not jnp.issubdtype(x.dtype, jnp.inexact) for x in body.out_avals]

    def stays(j: int) -> bool:
        alone = jaxprs.pruned(body, [k == j for k in range(len(free))])
        jaxpr = jaxprs.jaxpr_and_consts(alone)[0]
        read = {id(x) for x in (*jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars))}
        others = any(id(x) in read and not flag for x, flag in zip(jaxpr.invars[fixed:], free, strict=True))
        return not (
            others or any(jaxprs.contains_primitive(alone, name) for name in ("random_bits", "random_gamma", "while"))
        )

    while free != (free := [flag and stays(j) for j, flag in enumerate(free)]):
        pass
    return free


def _after_some_turns(eqn: Any, operands: list[Any], inner: Any) -> list[Any]:
    """The loop's operands after its first turns. A copy of its keys runs on past its end, so it is known in advance."""
    (for_test, for_body, start), body = jaxprs.while_parts(eqn.params, operands), eqn.params["body_jaxpr"]
    free = _free_running(body, len(for_body))
    onward = jaxprs.pruned(body, free)

    def turn(carry: Any, _: None) -> Any:
        supply, state = iter(carry[0]), carry[1]
        same = [next(supply) if flag else x for x, flag in zip(state, free, strict=True)]
        (going,) = inner(eqn.params["cond_jaxpr"], *for_test, *state)
        state = lax.cond(going, lambda: inner(body, *for_body, *same), lambda: state)
        return (jaxprs.evaluate(onward, *for_body, *same), state), None

    first = [x for x, flag in zip(start, free, strict=True) if flag], start
    return [*for_test, *for_body, *lax.scan(turn, first, length=TURNS)[0][1]]
