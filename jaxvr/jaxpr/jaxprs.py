"""Reading jaxprs and binding their equations, in terms that hold for every supported version of JAX."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, cast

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
