"""Running a simulator on one fixed key, with each of its draws answered from a point's uniforms.

A key is then only a name for its draws, the same at every point. A name that is in the table takes
coordinates. Any other is mixed with a seed from the point, so that it is still fresh for each point, and
its bits are complemented on one half of the cube, so that u and 1 − u are antithetic in every draw.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal
from jax.extend.random import define_prng_impl, threefry_prng_impl

from jaxvr.jaxpr import hints, jaxprs
from jaxvr.sampling.generator import cell_of, threefry, uniform_grid
from jaxvr.transforms.keys.counting import named
from jaxvr.transforms.keys.flow import CONSTANT, WHOLE_ALGORITHMS, Escape, Flow, Tag, is_key

SEEDS = 3  # coordinates; one has too few bits to keep a billion points' keys apart


class Source(NamedTuple):
    cells: Array  # of the coordinates that draws take
    table: Array
    seed: Array  # two words, and a third that is all ones or all zeros
    uniforms: Array  # that the cells are of

    @classmethod
    def of(cls, u: Array, table: Array, counted: int) -> "Source":
        if len(u) == counted:
            return cls(cell_of(u), table, jnp.zeros(3, jnp.uint32), u)
        mirrored = u[counted] > 0.5
        words = words_of(jnp.where(mirrored, 1 - u[counted:], u[counted:]))
        seed = jnp.append(words, jnp.where(mirrored, ~np.uint32(0), np.uint32(0)))
        return cls(cell_of(u[:counted]), table, seed, u[:counted])


def words_of(u: Array) -> Array:
    """A key's two words, from ``SEEDS`` uniforms."""
    a, b, c = (cell_of(x).astype(jnp.uint32) for x in u)
    return jnp.stack([a ^ (c << 23), b ^ (c >> 9 << 23)])


def _carrying(function: Any) -> Any:
    def derive(key: Array, *rest: Any) -> Array:
        found = function(key[:2], *rest)
        return jnp.concatenate([found, jnp.broadcast_to(key[2], (*found.shape[:-1], 1))], -1)

    return derive


def _complemented(bits: Array, mask: Array) -> Array:
    return bits ^ lax.bitcast_convert_type(mask, jnp.int32).astype(bits.dtype)


# With keys of this kind, a primitive such as that of ``gamma`` runs its own algorithm on complemented bits.
_MIRRORING = define_prng_impl(
    key_shape=(3,),
    seed=lambda seed: jnp.append(threefry_prng_impl.seed(seed), np.uint32(0)),
    split=_carrying(threefry_prng_impl.split),
    fold_in=_carrying(threefry_prng_impl.fold_in),
    random_bits=lambda key, width, shape: _complemented(threefry_prng_impl.random_bits(key[:2], width, shape), key[2]),
    name="jaxvr_mirroring",
    tag="mirror",
)


class Drawer:
    """``complete`` says that the table has every key that is known in advance. ``seeded`` notes any use of the seed."""

    def __init__(self, flow: Flow, complete: bool):
        self.flow, self.complete, self.seeded = flow, complete, False

    def whole(self, source: Source, closed: Any, tags: list[Tag], *values: Any) -> list[Any]:
        """The simulator's results. A key among them, which nothing has drawn from, becomes a real one."""

        def real_key(x: Array) -> Array:
            if not is_key(x):
                return self._fresh(source, jax.random.wrap_key_data(x, impl="threefry2x32"))
            return jax.random.wrap_key_data(self._fresh(source, x), impl="threefry2x32")

        results = zip(self.run(source, closed, tags, *values), self.flow.through(closed, tags), strict=True)
        return [real_key(x) if tag.ours else x for x, tag in results]

    def run(self, source: Source, closed: Any, tags: list[Tag], *values: Any) -> list[Any]:
        (jaxpr, consts), floats = jaxprs.jaxpr_and_consts(closed), dict[Any, Array]()

        def apply(eqn: Any, operands: list[Any]) -> list[Any]:
            values, given = [x for x, _ in operands], [tag for _, tag in operands]
            tags, inside = self.flow.step(eqn, given)
            ours = any(tag.ours for tag in given)
            if ours and eqn.primitive.name == "random_bits":
                bits, u = self._bits(source, eqn, values[0], given[0].known and self.complete, _unread(jaxpr, eqn))
                results = [bits]
                floats.update({} if u is None else dict.fromkeys(_floats_of(jaxpr, eqn), u))
            else:
                results = self._apply(source, eqn, values, given, inside) if ours else jaxprs.bind(eqn, values)
            if eqn.outvars and (u := floats.get(eqn.outvars[0])) is not None:
                results = [hints.equal(results[0], _from_one_to_two(u, results[0].dtype))]
            return list(zip(results, tags, strict=True))

        inputs = [(x, CONSTANT) for x in consts], list(zip(values, tags, strict=True))
        return [x for x, _ in jaxprs.replay(jaxpr, inputs[0], inputs[1], apply, lambda x: (x.val, CONSTANT))]

    def _apply(self, source: Source, eqn: Any, values: list[Any], tags: list[Tag], inside: Any) -> list[Any]:
        name = eqn.primitive.name
        if name in WHOLE_ALGORITHMS:
            words = self._fresh(source, values[0])
            mirror = jnp.broadcast_to(source.seed[2], (*words.shape[:-1], 1))
            return jaxprs.bind(
                eqn, [jax.random.wrap_key_data(jnp.concatenate([words, mirror], -1), impl=_MIRRORING), *values[1:]]
            )
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self._with_rule(source, eqn, values, tags)
        if not inside:
            return jaxprs.bind(eqn, values)
        return jaxprs.rebuild(eqn, values, lambda closed, *values: self.run(source, closed, inside[closed], *values))

    def _fresh(self, source: Source, key: Array) -> Array:
        self.seeded, words = True, jax.random.key_data(key)
        return jnp.stack(jax.jit(threefry)(source.seed[0], source.seed[1], words[..., 0], words[..., 1]), -1)

    def _bits(self, source: Source, eqn: Any, key: Array, listed: bool, unread: int) -> tuple[Array, Any]:
        """A draw's bits; and the uniforms that its leading bits are, if it surely has coordinates."""
        width, shape, (digits, _) = eqn.params["bit_width"], eqn.params["shape"], uniform_grid()
        whole = max(width, 32)
        word, spare = np.dtype(f"uint{whole}"), max(whole - digits, 0)  # the low bits, which a coordinate lacks

        def fresh() -> Array:
            real_key = jax.random.wrap_key_data(self._fresh(source, key), impl="threefry2x32")
            (bits,) = jaxprs.bind(eqn.replace(params=eqn.params | {"bit_width": whole}), [real_key])
            return _complemented(bits, source.seed[2])

        if len(source.table) == 0 or math.prod(shape) == 0:
            return fresh().astype(f"uint{width}"), None
        name, elements = named(key, width), lax.iota(np.uint32, math.prod(shape))
        row = source.table[jnp.searchsorted(source.table[:-1, 0], name[..., 0], method="scan_unrolled")]
        places = jnp.minimum(row[..., 2:3] + elements, len(source.cells) - 1).astype(jnp.int32)
        cells = source.cells.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        bits = ((cells >> max(digits - whole, 0)).astype(word) << spare).reshape(*key.shape, *shape)
        if not listed or (spare and (width < 32 or unread < spare)):
            other = fresh()
            present = ((row[..., :2] == name).all(-1, keepdims=True) & (elements < row[..., 3:])).reshape(bits.shape)
            bits = jnp.where(present, bits | (other & word.type(2**spare - 1)), other)
        u = source.uniforms.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False).reshape(bits.shape)
        return bits.astype(f"uint{width}"), u if listed and width >= 32 else None

    def _with_rule(self, source: Source, eqn: Any, values: list[Any], tags: list[Tag]) -> list[Any]:
        """A function with a derivative of its own, whose draws are answered alike in both."""
        self.seeded = True  # the rule may make draws that the function does not
        smooth = [j for j, x in enumerate(eqn.invars) if jnp.issubdtype(x.aval.dtype, jnp.inexact)]
        outputs = [j for j, x in enumerate(eqn.outvars) if jnp.issubdtype(x.aval.dtype, jnp.inexact)]

        def primal(source: Source, values: list[Any]) -> list[Any]:
            return self.run(source, jaxprs.callee(eqn), tags, *values)

        def derived(
            transform: Any, source: Source, values: list[Any], moving: list[int], seeds: list[Any]
        ) -> list[Any]:
            def plain(values: list[Any], seeds: list[Any]) -> Any:
                def part(*floats: Any) -> list[Any]:
                    given = dict(zip(moving, floats, strict=True))
                    results = jaxprs.bind(eqn, [given.get(j, x) for j, x in enumerate(values)])
                    return [results[j] for j in outputs]

                return transform(part, [values[j] for j in moving], seeds)

            try:
                closed = jax.make_jaxpr(plain)(values, seeds)
                return Drawer(self.flow, False).run(source, closed, [*tags, *[Tag()] * len(seeds)], *values, *seeds)
            except Escape as escape:
                raise NotImplementedError(f"The simulator's custom derivative cannot be followed: {escape}.") from None

        if eqn.primitive.name == "custom_jvp_call":

            def forward(primals: Any, tangents: Any) -> Any:
                moving = [j for j in smooth if not isinstance(tangents[1][j], jax.custom_derivatives.SymbolicZero)]
                seeds = [tangents[1][j] for j in moving]
                slopes = derived(lambda f, x, t: jax.jvp(f, x, t)[1], primals[0], primals[1], moving, seeds)
                results, found = primal(*primals), dict(zip(outputs, slopes, strict=True))
                return results, [found.get(j, np.zeros(np.shape(x), jax.dtypes.float0)) for j, x in enumerate(results)]

            with_jvp = jax.custom_jvp(primal)
            with_jvp.defjvp(forward, symbolic_zeros=True)
            return with_jvp(source, values)

        def ahead(source: Any, values: Any) -> Any:
            moving = {j: None for j in smooth if values[j].perturbed}  # a pytree with no leaves, so it stays static
            inputs = jax.custom_derivatives.custom_vjp_primal_tree_values((source, values))
            return primal(*inputs), (inputs, moving)

        def back(saved: Any, cotangents: list[Any]) -> Any:
            (source, values), moving = saved
            zero = jax.custom_derivatives.SymbolicZero
            seeds = [jnp.zeros(x.shape, x.dtype) if isinstance(x := cotangents[j], zero) else x for j in outputs]
            slopes = derived(lambda f, x, t: jax.vjp(f, *x)[1](t), source, values, list(moving), seeds)
            found = dict(zip(moving, slopes, strict=True))
            return None, [found.get(j) for j in range(len(values))]

        with_vjp = jax.custom_vjp(primal)
        with_vjp.defvjp(ahead, back, symbolic_zeros=True)
        return with_vjp(source, values)


def _unread(jaxpr: Any, eqn: Any) -> int:
    """How many low bits of a draw are shifted away by all that read it, as they are to make a float."""
    (bits,) = eqn.outvars
    readers = [reader for reader in jaxpr.eqns if any(x is bits for x in reader.invars)]
    shifts = [x.invars[1] if x.primitive.name == "shift_right_logical" else None for x in readers]
    if any(x is bits for x in jaxpr.outvars) or not all(isinstance(x, Literal) for x in shifts):
        return 0
    return min((int(x.val) for x in shifts if x is not None), default=0)


def _floats_of(jaxpr: Any, eqn: Any) -> list[Any]:
    """The variables in which a draw's leading bits have become the fraction of a float between 1 and 2."""
    width = eqn.params["bit_width"]
    if width < 32:
        return []
    kind, found = np.dtype(f"float{width}"), eqn.outvars
    recipe = ("shift_right_logical", width - np.finfo(kind).nmant), ("or", np.ones((), kind).view(f"uint{width}"))
    for name, number in recipe:
        readers = [x for x in jaxpr.eqns if x.primitive.name == name and any(x.invars[0] is var for var in found)]
        found = [
            x.outvars[0] for x in readers if isinstance(x.invars[1], Literal) and np.all(x.invars[1].val == number)
        ]
    casts = [x for x in jaxpr.eqns if x.primitive.name == "bitcast_convert_type" and x.outvars[0].aval.dtype == kind]
    return [x.outvars[0] for x in casts if any(x.invars[0] is var for var in found)]


def _from_one_to_two(u: Array, dtype: Any) -> Array:
    return jnp.minimum((1 + (u - 2.0 ** -(uniform_grid()[0] + 1))).astype(dtype), 2 - np.finfo(dtype).eps)
