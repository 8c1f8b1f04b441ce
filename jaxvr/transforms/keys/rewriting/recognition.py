"""Recognising the draws of ``jax.random`` that have an inversion.

A call is known by what its jaxpr computes: that must be what JAX's own function gives for arguments of the same types.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.extend.core import JaxprEqn, Literal

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.tracing.fingerprints import fingerprint
from jaxvr.transforms.keys.flow import is_key
from jaxvr.transforms.keys.rewriting import inversions
from jaxvr.transforms.keys.rewriting.binomials import jitted_binomial

DrawFunction: TypeAlias = Callable[..., Array]
# For each parameter, 0 if ``vmap`` has given it the key's axes, and otherwise None.
_InAxes: TypeAlias = tuple[int | None, ...]


class _Candidate(NamedTuple):
    """JAX's function ``(key, *parameters, shape, dtype)``, and the inversion that has its law."""

    original: DrawFunction
    inversion: DrawFunction


def find_inversion(eqn: JaxprEqn) -> DrawFunction | None:
    """Return a function of the equation's operands with the same law, if it is a draw that has one."""
    if primitives.name_of(eqn) == "random_gamma":
        (result,) = jaxprs.out_avals(eqn)
        if result.dtype.itemsize < 4:
            return None
        return functools.partial(inversions.gamma, result=result, log_space=eqn.params["log_space"])

    candidate = _candidate_by_types(eqn)
    if candidate is None:
        return None
    in_axes = _match_call(eqn, candidate.original)
    if in_axes is None:
        return None
    (result,) = jaxprs.out_avals(eqn)

    def invert(key: Array, *parameters: Array) -> Array:
        aligned = []
        for parameter, axis in zip(map(jnp.asarray, parameters), in_axes, strict=True):
            # A mapped parameter has the key's axes first, and broadcasts against the last axes of the result.
            missing_axes = 0 if axis is None else result.ndim - parameter.ndim
            aligned.append(jnp.expand_dims(parameter, range(key.ndim, key.ndim + missing_axes)))
        return candidate.inversion(key, *aligned, result=result)

    return invert


def _candidate_by_types(eqn: JaxprEqn) -> _Candidate | None:
    """The only draw that a call with these types of operands and result could be."""
    if len(eqn.outvars) != 1 or len(eqn.invars) not in (2, 3):
        return None
    key, *parameters = jaxprs.in_avals(eqn)
    (result,) = jaxprs.out_avals(eqn)
    if not is_key(key) or any(map(is_key, [*parameters, result])) or not result.size:
        return None
    if len(parameters) == 1:
        return _Candidate(random.poisson, inversions.poisson) if result.dtype.kind in "iu" else None
    if result.dtype.kind == "f":
        return _Candidate(jitted_binomial, inversions.binomial)
    if all(aval.dtype.kind in "iu" for aval in (*parameters, result)):
        inversion = _randint_inversion(eqn)
        return None if inversion is None else _Candidate(_randint, inversion)
    return None


def _randint(key: Array, low: Array, high: Array, *, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return random.randint(key, shape, low, high, dtype)


def _randint_inversion(eqn: JaxprEqn) -> DrawFunction | None:
    dtype = jaxprs.out_avals(eqn)[0].dtype
    _, low, high = eqn.invars
    if isinstance(low, Literal) and isinstance(high, Literal) and np.ndim(low.val) == np.ndim(high.val) == 0:
        least = int(low.val)
        end = int(high.val)
        # JAX clips the bounds to the result's type, which has 32 bits or more. These need no clipping.
        in_range = max(abs(least), abs(end)) < 2**30 and least >= np.iinfo(dtype).min
        if in_range and end - least <= inversions.MAX_SMALL_SPAN:
            # As in JAX, an empty range gives its lower bound.
            return functools.partial(inversions.small_randint, least=least, span=max(end - least, 1))
    all_int32 = all(jaxprs.aval_of(atom).dtype == dtype == np.int32 for atom in (low, high))
    return inversions.randint if all_int32 else None


def _match_call(eqn: JaxprEqn, original: DrawFunction) -> _InAxes | None:
    """If the call computes ``original``, under ``vmap`` or not, return which of its parameters are mapped."""
    callee = jaxprs.callee(eqn)
    key, *parameters = (jaxprs.aval_of(var) for var in jaxprs.open_jaxpr(callee).invars)
    (result,) = jaxprs.out_avals(eqn)
    actual = fingerprint(callee)
    choices = [[None, 0] if key.ndim and x.shape[: key.ndim] == key.shape else [None] for x in parameters]
    for in_axes in itertools.product(*choices):
        draw: DrawFunction = functools.partial(original, shape=result.shape[key.ndim :], dtype=result.dtype)
        for _ in key.shape:
            draw = jax.vmap(draw, (0, *in_axes))
        try:
            equations = jax.make_jaxpr(draw)(key, *parameters).eqns
        except (TypeError, ValueError):
            continue  # JAX's function does not take such arguments.
        calls = [x for x in equations if x.primitive is eqn.primitive]
        if calls and fingerprint(jaxprs.callee(calls[-1])) == actual:
            return in_axes
    return None
