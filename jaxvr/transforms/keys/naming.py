"""Cheap names for the keys of a simulator that derives them in a while loop.

JAX runs its cipher once for each key that it derives. A name need not look random, since it is encrypted with the
point's seed before any bit is drawn. It only has to differ from every other name, and a short hash sees to that. All
keys of such a simulator are named so, inside its loops and outside, so that keys are equal exactly where JAX's are.

Other simulators keep JAX's own derivation, which costs them little, since their keys are mostly the same at all points.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.interpreter import GuidedEvaluator, rule
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.primitives import Structure
from jaxvr.transforms.keys.flow import KeyFlow, KeyOrigin, equations_taking_key, takes_key

CHILD_DERIVATIONS = ("random_split", "random_fold_in")


def _mix(word: Array, multiplier: int) -> Array:
    """A permutation of the words that spreads any change over all bits."""
    word = (word ^ (word >> 16)) * np.uint32(multiplier)
    return word ^ (word >> 15)


def hash_child(first: Array, second: Array, index: Array) -> tuple[Array, Array]:
    """The two words of child number ``index`` of the key with these words.

    The parent goes through a permutation, two Feistel rounds that all its children share. Siblings differ in their
    first word, by which the table finds them. Any other two names are equal with a probability near 2⁻⁶⁴.
    """
    second = second ^ _mix(first, 0x85EBCA6B)
    first = first + _mix(second, 0xC2B2AE35)
    return first ^ index, second


def derives_keys_in_while_loop(flow: KeyFlow) -> bool:
    """Whether the simulator's key goes into a while loop that splits or folds keys."""
    loops = [eqn for eqn in equations_taking_key(flow) if primitives.structure_of(eqn) is Structure.WHILE]
    bodies = [inner for loop in loops for inner in jaxprs.inner_jaxprs(loop)]
    return any(jaxprs.contains_primitive(body, *CHILD_DERIVATIONS) for body in bodies)


class NamingEvaluator(GuidedEvaluator[None, KeyOrigin]):
    """The base of the passes that work out a simulator's keys, which must all agree on their names.

    Attributes:
        hashed_names: whether to derive keys by ``hash_child``, and not as JAX does.
    """

    def __init__(self, flow: KeyFlow, hashed_names: bool):
        super().__init__(flow, None)
        self.hashed_names = hashed_names

    @rule(*CHILD_DERIVATIONS)
    def derive_children(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        # A pass that runs only part of the simulator has None for the other values.
        if not self.hashed_names or not takes_key(self.solution, eqn) or any(x is None for x in operands):
            return None
        parents = jax.random.key_data(operands[0])
        # As in JAX, ``split(key, n)[i]`` is ``fold_in(key, i)``.
        if primitives.name_of(eqn) == "random_split":
            shape = eqn.params["shape"]
            index = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
            parents = parents.reshape(*parents.shape[:-1], *[1] * len(shape), 2)
        else:
            index = jnp.asarray(operands[1]).astype(np.uint32)
        words = jnp.broadcast_arrays(*hash_child(parents[..., 0], parents[..., 1], index))
        return [jax.random.wrap_key_data(jnp.stack(words, -1), impl="threefry2x32")]
