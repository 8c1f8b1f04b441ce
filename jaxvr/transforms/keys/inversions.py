"""The draws of ``jax.random`` that loop or scramble their bits, as rising functions of a uniform with the same law.

A draw is known by what its jaxpr computes: that must be what JAX's own function gives for arguments of the same types.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jax.extend.core import Literal
from scipy import special

from jaxvr import ppf
from jaxvr.jaxpr import hints, jaxprs
from jaxvr.numerics import dot
from jaxvr.ppf import counts, logconcave
from jaxvr.sampling.generator import cell_of, uniform_grid
from jaxvr.tracing.fingerprints import Survey
from jaxvr.transforms.keys import binomials

_REACH = 5.3  # of a normal score in float32
_DEGREES = 28, 14  # of the gamma's series, in the normal score and in 1/√shape


def _uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    """On the samplers' grid. The key's axes, if it has any, are the first of the shape."""
    draw: Any = functools.partial(random.uniform, shape=shape[key.ndim :])
    for _ in key.shape:
        draw = jax.vmap(draw)
    return draw(key) + 2.0 ** -(uniform_grid()[0] + 1)


def _poisson(key: Array, mean: Array, *, like: Any) -> Array:
    u = _uniforms(key, like.shape)
    return jnp.where(mean >= 0, counts.poisson(u, jnp.maximum(mean.astype(u.dtype), 0)), -1).astype(like.dtype)


def _binomial(key: Array, trials: Array, chance: Array, *, like: Any) -> Array:
    u = _uniforms(key, like.shape)
    n, p = jnp.floor(trials.astype(u.dtype)), chance.astype(u.dtype)
    found = counts.binomial(u, jnp.clip(n, 0, np.finfo(u.dtype).max), jnp.clip(p, 0, 1))
    return jnp.where((n >= 0) & (p >= 0) & (p <= 1), jnp.where(n < jnp.inf, found, n), jnp.nan).astype(like.dtype)


def _high_word(a: Array, b: Array) -> Array:
    """Of the 64-bit product."""
    (a1, a0), (b1, b0) = ((x >> 16, x & 0xFFFF) for x in (a, b))
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)


def _few_integers(key: Array, low: Array, high: Array, *, like: Any) -> Array:
    """No value's chance is off by more than one cell of the grid."""
    cell = cell_of(_uniforms(key, like.shape))
    return (low + (cell * jnp.maximum(high - low, 1).astype(cell.dtype) >> uniform_grid()[0]).astype(low.dtype)).astype(
        like.dtype
    )


def _integers(key: Array, low: Array, high: Array, *, like: Any) -> Array:
    """From 46 bits."""
    cells = (cell_of(_uniforms(key, (*like.shape, 2))) >> uniform_grid()[0] - 23).astype(np.uint32)
    first, second = cells[..., 0] << 9 | cells[..., 1] >> 14, cells[..., 1] << 18
    span = jnp.where(high > low, high.astype(np.uint32) - low.astype(np.uint32), 1)
    carry = first * span + _high_word(second, span) < first * span
    return (low.astype(np.uint32) + _high_word(first, span) + carry).astype(like.dtype)


@functools.cache
def _gamma_series() -> np.ndarray:
    """Chebyshev coefficients of √a·log(x/a), for the quantile x of a gamma with a shape a of 1 or more."""
    first, second = (np.polynomial.chebyshev.chebpts1(n + 1) for n in _DEGREES)
    z, a = _REACH * first[:, None], (2 / (second + 1)) ** 2
    x = np.where(z < 0, special.gammaincinv(a, special.ndtr(z)), special.gammainccinv(a, special.ndtr(-z)))
    inverses = [np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, len(nodes) - 1)) for nodes in (first, second)]
    return (inverses[0] @ (np.sqrt(a) * np.log(x / a)) @ inverses[1].T).astype(np.float32)


@jax.jit
def _log_gamma(u: Array, other: Array, a: Array) -> Array:
    """A shape under 1 is that plus 1, times a power of the ``other`` uniform (Stuart 1962)."""
    if u.dtype == np.float64:
        return hints.continuous(jnp.log(a) + logconcave.quantile(logconcave.gamma_potential, u, a), u, other, a)
    small = lax.stop_gradient(a) < 1
    spread = lax.rsqrt(a + small)
    powers = [jnp.ones_like(spread), 2 * spread - 1]
    while len(powers) <= _DEGREES[1]:
        powers.append(2 * powers[1] * powers[-1] - powers[-2])
    series, t = dot(jnp.stack(powers, -1), _gamma_series().T), ppf.normal(u) / _REACH
    after, later = jnp.zeros_like(t), jnp.zeros_like(t)
    for j in range(_DEGREES[0], 0, -1):  # Clenshaw's sum
        after, later = series[..., j] + 2 * t * after - later, after
    found = spread * (series[..., 0] + t * after - later) + jnp.log(a + small)
    return hints.continuous(found + jnp.where(small, jnp.log(other) / jnp.where(small, a, 1), 0), u, other, a)


def _gamma(eqn: Any, key: Array, a: Array) -> Array:
    u = _uniforms(key, (*a.shape, 2))
    found = _log_gamma(u[..., 0], u[..., 1], jnp.where(a >= 0, a, jnp.nan).astype(u.dtype))
    return (found if eqn.params["log_space"] else jnp.exp(found)).astype(a.dtype)


def _computes(eqn: Any, draw: Callable[..., Array]) -> list[Any] | None:
    """If the call is ``draw(key, *parameters, shape, dtype)``, under ``vmap`` or not: which operands are mapped."""
    (key, *others), like = jaxprs.callee(eqn).in_avals, eqn.outvars[0].aval
    wanted = Survey(jaxprs.callee(eqn), holes=False).description
    options = [[None, 0] if key.ndim and x.shape[: key.ndim] == key.shape else [None] for x in others]
    for axes in itertools.product(*options):
        function: Any = functools.partial(draw, shape=like.shape[key.ndim :], dtype=like.dtype)
        for _ in key.shape:
            function = jax.vmap(function, (0, *axes))
        try:
            eqns = jax.make_jaxpr(function)(key, *others).eqns
        except (TypeError, ValueError):
            continue
        calls = [x for x in eqns if x.primitive.name == eqn.primitive.name]
        if calls and Survey(jaxprs.callee(calls[-1]), holes=False).description == wanted:
            return list(axes)
    return None


def _randint(key: Array, low: Array, high: Array, *, shape: Any, dtype: Any) -> Array:
    return random.randint(key, shape, low, high, dtype)


def _for_integers(eqn: Any) -> Any:
    kind, bounds = eqn.outvars[0].aval.dtype, eqn.invars[1:]
    if all(isinstance(x, Literal) and abs(int(x.val)) < min(np.iinfo(kind).max, 2**30) for x in bounds):
        low, high = (int(x.val) for x in bounds)
        if high - low <= 512 and low >= np.iinfo(kind).min:
            return _few_integers
    return _integers if all(x.aval.dtype == kind == np.int32 for x in bounds) else None


def inverted(eqn: Any) -> Callable[..., Array] | None:
    """A function of the equation's operands with the same law, if it is a draw that has one."""
    if eqn.primitive.name == "random_gamma":
        return functools.partial(_gamma, eqn) if eqn.outvars[0].aval.dtype.itemsize >= 4 else None
    avals = [x.aval for x in (*eqn.invars, *eqn.outvars)]
    if (
        eqn.primitive.name != "jit"
        or len(eqn.outvars) != 1
        or len(eqn.invars) not in (2, 3)
        or not math.prod(avals[-1].shape)
    ):
        return None
    keys = [jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in avals]
    if keys != [True] + [False] * (len(avals) - 1):
        return None
    kinds = "".join(x.dtype.kind for x in avals[1:]).replace("u", "i")
    draw: Any
    draw, function = (
        (random.poisson, _poisson) if len(kinds) == 2 and kinds[1] == "i"
        else (_randint, _for_integers(eqn)) if kinds == "iii"
        else (binomials.draw, _binomial) if len(kinds) == 3 and kinds[2] == "f"
        else (None, None)
    )  # fmt: skip
    if function is None or (axes := _computes(eqn, draw)) is None:
        return None

    def aligned(key: Array, *operands: Array) -> Array:
        """A mapped operand has the key's axes first, and the others of the result last."""
        pairs, rank = zip(map(jnp.asarray, operands), axes, strict=True), avals[-1].ndim
        shaped = [
            x if axis is None else jnp.expand_dims(x, range(key.ndim, key.ndim + rank - x.ndim)) for x, axis in pairs
        ]
        return function(key, *shaped, like=avals[-1])

    return aligned
