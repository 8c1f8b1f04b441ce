"""Reading jaxprs and binding their equations, in terms that hold for every supported version of JAX."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, cast

import jax
from jax import lax
from jax.core import ShapedArray
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.interpreters import partial_eval as pe

from jaxvr.jaxpr import primitives

# A jaxpr with or without the values of its constants. Newer versions of JAX have one class for both.
AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr
Atom: TypeAlias = Var | Literal
# Whatever a primitive can be applied to: an array of JAX or NumPy, a Python number, a tracer, a key or a reference.
Operand: TypeAlias = Any


def open_jaxpr(jaxpr: AnyJaxpr) -> Jaxpr:
    """Return the object that has the variables and the equations."""
    return cast(Jaxpr, getattr(jaxpr, "jaxpr", jaxpr))


def jaxpr_and_consts(closed: AnyJaxpr) -> tuple[Any, Sequence[Operand]]:
    """Return a jaxpr and the values of its constants."""
    return open_jaxpr(closed), getattr(closed, "consts", ())


def as_closed(jaxpr: AnyJaxpr) -> ClosedJaxpr:
    """Return a jaxpr with its constants, whether or not it came with them."""
    return ClosedJaxpr(*jaxpr_and_consts(jaxpr))


def aval_of(atom: Atom) -> ShapedArray:
    """Return the shape and dtype of a variable that is known to be an array, and not a token."""
    return cast(ShapedArray, atom.aval)


def in_avals(eqn: JaxprEqn) -> list[ShapedArray]:
    return [aval_of(atom) for atom in eqn.invars]


def out_avals(eqn: JaxprEqn) -> list[ShapedArray]:
    return [aval_of(var) for var in eqn.outvars]


def callee(eqn: JaxprEqn) -> AnyJaxpr:
    """Return the jaxpr that a call runs on its operands. See ``primitives.is_call``."""
    return next(eqn.params[name] for name in ("jaxpr", "call_jaxpr", "call") if name in eqn.params)


def jaxprs_in(parameter: object) -> list[AnyJaxpr]:
    """Return the jaxprs that one parameter of an equation holds, with their constants."""
    values = parameter if isinstance(parameter, tuple) else (parameter,)
    return [value for value in values if isinstance(value, Jaxpr | ClosedJaxpr)]


def inner_jaxprs(eqn: JaxprEqn) -> list[AnyJaxpr]:
    """Return the jaxprs in all of an equation's parameters."""
    return [jaxpr for parameter in eqn.params.values() for jaxpr in jaxprs_in(parameter)]


def all_equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Yield the equations of a jaxpr, each followed by all those inside it."""
    for eqn in open_jaxpr(jaxpr).eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from all_equations(inner)


def contains_primitive(jaxpr: AnyJaxpr, *names: str) -> bool:
    """Whether any of these primitives of JAX's occurs in a jaxpr, at any depth."""
    return any(primitives.name_of(eqn) in names for eqn in all_equations(jaxpr))


def bind(eqn: JaxprEqn, operands: Sequence[Operand]) -> list[Operand]:
    """Apply an equation's primitive to new operands. The new equation keeps the old one's place in the source."""
    with eqn.ctx.manager, source_info_util.user_context(eqn.source_info.traceback):
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def evaluate(closed: AnyJaxpr, *arguments: Operand) -> list[Operand]:
    """Run a jaxpr as it stands."""
    return jaxpr_as_fun(as_closed(closed))(*arguments)


def prune(closed: AnyJaxpr, used: Sequence[bool]) -> ClosedJaxpr:
    """Return the same function with only the ``used`` results, and the equations that they need."""
    jaxpr, consts = jaxpr_and_consts(closed)
    return ClosedJaxpr(pe.dce_jaxpr(jaxpr, used, instantiate=True)[0], consts)


# TRANSITIONAL: all that follows goes once every pass uses interpreter.py.
pruned = prune
PLAIN_CALLS = ("jit", "closed_call", "core_call", "eval_jaxpr")
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")  # they carry rules of their own
CALLS = (*PLAIN_CALLS, "remat2", *CUSTOM_CALLS)

Inner = Callable[..., list[Any]]  # runs (closed jaxpr, *arguments)


def scan_parts(eqn: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    body = jaxpr_and_consts(eqn.params["jaxpr"])[0]

    def whole(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = whole(eqn.outvars, body.outvars)
    return whole(eqn.invars, body.invars) - carried, carried


def while_parts(params: Any, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants of a while loop's test, those of its body, and what it carries."""
    a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return list(operands[:a]), list(operands[a:b]), list(operands[b:])


def replay(
    jaxpr: Any,
    consts: Sequence[Any],
    arguments: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]] = bind,
    literal: Callable[[Any], Any] = lambda atom: atom.val,
) -> list[Any]:
    """Run a jaxpr, with ``apply(equation, operands)`` for each equation and ``literal`` for each number."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return literal(atom) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, [read(atom) for atom in eqn.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def has_batched_predicate(eqn: Any) -> bool:
    """Whether it is a while loop that ``vmap`` has made, with a test for each member."""
    return eqn.primitive.name == "while" and eqn.params["cond_jaxpr"].out_avals[0].ndim > 0


def _while_any(test: Callable[[Any], Any], body: Callable[[Any], Any], start: list[Any]) -> list[Any]:
    """Such a loop with one test. The members are the leading axes, and one that has ended keeps its values."""

    def step(both: Any) -> Any:
        going, old = both
        masks = [lax.broadcast_in_dim(going, x.shape, range(going.ndim)) for x in old]
        new = [lax.select(*each) for each in zip(masks, body(old), old, strict=True)]
        return test(new), new

    return lax.while_loop(lambda both: both[0].any(), step, (test(start), start))[1]


def rebuild(eqn: Any, operands: list[Any], inner: Inner) -> list[Any]:
    """A plain call or control flow, traced afresh with ``inner`` running each jaxpr inside it."""
    name, params = eqn.primitive.name, eqn.params
    if name == "scan":
        fixed, carried = scan_parts(eqn)

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = inner(params["jaxpr"], *operands[:fixed], *carry, *row)
            return results[:carried], results[carried:]

        options = {option: params[option] for option in ("length", "reverse", "unroll")}
        last, rows = lax.scan(step, operands[fixed : fixed + carried], operands[fixed + carried :], **options)
        return [*last, *rows]
    if name == "while":
        for_test, for_body, start = while_parts(params, operands)
        return (_while_any if has_batched_predicate(eqn) else lax.while_loop)(
            lambda carry: inner(params["cond_jaxpr"], *for_test, *carry)[0],
            lambda carry: inner(params["body_jaxpr"], *for_body, *carry),
            start,
        )
    if name == "cond":
        return lax.switch(operands[0], [lambda j=j: inner(j, *operands[1:]) for j in params["branches"]])
    if name == "remat2":
        options = {option: params[option] for option in ("prevent_cse", "policy")}
        return jax.checkpoint(lambda *operands: inner(callee(eqn), *operands), **options)(*operands)
    return inner(callee(eqn), *operands)


def can_rebuild(eqn: Any) -> bool:
    """Whether ``rebuild`` takes it. A choice between platforms is made when lowering, and must stay whole."""
    name = eqn.primitive.name
    return name in (*PLAIN_CALLS, "remat2", "scan", "while", "cond") and eqn.params.get("branches_platforms") is None


def is_control(eqn: Any) -> bool:
    """Whether it is a loop or a branch that ``rebuild`` takes."""
    return eqn.primitive.name in ("scan", "while", "cond") and can_rebuild(eqn)
