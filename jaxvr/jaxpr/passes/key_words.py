"""Writing ``jax.random``'s operations on Threefry keys as arithmetic on their words, with the same bits.

A key's dtype hides its two words from the other passes, so a loop that splits a key at each step could not be split
into scalars. Here an array of such keys is held as words, with one more axis.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import AbstractValue
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.extend.random import threefry_prng_impl

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.interpreter import Evaluator, GuidedEvaluator, rule
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.passes.variation import find_varying

# Threefry-2x32 in elementwise operations, from the two words of a key and the two of a counter.
Cipher = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


def expand_keys(closed: ClosedJaxpr, varying: Sequence[bool], cipher: Cipher) -> ClosedJaxpr:
    """Expand the operations on keys that differ from lane to lane. Derivative rules are dropped."""
    if not jaxprs.contains_primitive(closed, "random_split", "random_fold_in", "random_bits"):
        return closed
    expander = _KeyExpander(find_varying(closed, varying), None)
    expander.cipher = cipher

    def run(*arguments: Operand) -> list[Operand]:
        results = expander.run(closed, list(map(_as_words, closed.in_avals, arguments)))
        return list(map(_as_keys, closed.out_avals, results))

    return jax.make_jaxpr(run)(*closed.in_avals)


def _is_threefry_key(aval: AbstractValue) -> bool:
    return str(getattr(aval, "dtype", "")) == f"key<{threefry_prng_impl.tag}>"


def _as_words(aval: AbstractValue, value: Operand) -> Operand:
    return jax.random.key_data(value) if _is_threefry_key(aval) else value


def _as_keys(aval: AbstractValue, value: Operand) -> Operand:
    return jax.random.wrap_key_data(value, impl="threefry2x32") if _is_threefry_key(aval) else value


class _CipherExpander(Evaluator[None]):
    cipher: Cipher

    @rule("threefry2x32")
    def encrypt(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        shape = jaxprs.out_avals(eqn)[0].shape
        return [jnp.broadcast_to(word, shape) for word in self.cipher(*map(jnp.asarray, operands))]


class _KeyExpander(GuidedEvaluator[None, bool]):
    cipher: Cipher

    def constant(self, aval: AbstractValue, value: Operand) -> Operand:
        return _as_words(aval, value)

    def default(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        results = jaxprs.bind(eqn, list(map(_as_keys, jaxprs.in_avals(eqn), operands)))
        return list(map(_as_words, jaxprs.out_avals(eqn), results))

    def custom_call(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.call(eqn, operands)

    def opaque(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.default(eqn, operands)

    @rule("random_wrap", "random_unwrap")
    def keep_words(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        return operands if any(_is_threefry_key(atom.aval) for atom in (*eqn.invars, *eqn.outvars)) else None

    @rule("random_split", "random_fold_in", "random_bits")
    def derive(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        """Trace JAX's own function of one key's words, which is what it would lower the primitive to."""
        keys, *data = jaxprs.in_avals(eqn)
        if not _is_threefry_key(keys) or not any(self.solution.operands(eqn)) or len(eqn.outvars) != 1:
            return None
        # Newer versions of JAX have more parameters, which must be at their defaults.
        others = {name: value for name, value in eqn.params.items() if name not in ("shape", "bit_width")}
        has_defaults = others.pop("num_streams", 1) == 1 and all(value is None for value in others.values())
        if not has_defaults or any(aval.shape != keys.shape for aval in data):
            return None

        def of_one_key(words: Array, *data: Array) -> Array:
            if data:
                return threefry_prng_impl.fold_in(words, *data)
            if "bit_width" in eqn.params:
                return threefry_prng_impl.random_bits(words, eqn.params["bit_width"], eqn.params["shape"])
            return threefry_prng_impl.split(words, eqn.params["shape"])

        function = of_one_key
        for _ in keys.shape:
            function = jax.vmap(function)
        expander = _CipherExpander(None)
        expander.cipher = self.cipher
        return expander.run(jax.make_jaxpr(function)(*operands), operands)

    @rule("slice", "squeeze", "broadcast_in_dim", "reshape", "transpose", "unstack", "select_n")
    def move_each_word(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        """Apply a primitive that only moves keys to their first words, and then to their second."""
        if not _is_threefry_key(eqn.outvars[0].aval):
            return None
        avals = jaxprs.in_avals(eqn)
        by_word = [
            jaxprs.bind(
                eqn, [x[..., word] if _is_threefry_key(aval) else x for aval, x in zip(avals, operands, strict=True)]
            )
            for word in range(2)
        ]
        return [jnp.stack(words, -1) for words in zip(*by_word, strict=True)]
