"""Argument checks shared by the public calls. Each message names the argument and what to do."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr.types import Arguments, PyTree, Scalar

FunctionT = TypeVar("FunctionT")


class Simulator:
    """A model whose ``dim`` is found from its arguments."""

    argnum: int  # the place of its random numbers among them

    def given(self, *others: PyTree) -> PyTree:
        """The model of uniforms alone, with these other arguments in place. It has ``dim`` and ``seeds``."""
        raise NotImplementedError

    @staticmethod
    def in_common(models: list[PyTree]) -> list[PyTree]:
        """Several such models, changed so that one point gives them common random numbers."""
        raise NotImplementedError


class ModelDescription:
    """Something that some calls take in place of a model, and that every other call must refuse."""

    def refusal(self, name: str) -> str:
        """The message of a call that got it as the argument ``name``."""
        raise NotImplementedError


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is being traced by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def count(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> int:
    """A whole number known before tracing; ``1e6`` is accepted."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` is traced, but it fixes the shape of the computation. Pass a Python number; "
            "under jit, close over it or list it in static_argnames."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"`{name}` must be a whole number, got {value!r}.")
    if not math.isfinite(value) or value != math.floor(value):
        raise ValueError(f"`{name}` must be a whole number, got {value!r}. Round it first.")
    whole = int(value)
    if whole < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {whole}.")
    if maximum is not None and whole > maximum:
        raise ValueError(f"`{name}` must be at most {maximum:,}, got {whole:,}.")
    return whole


def switch(name: str, value: object) -> bool:
    """An option that is on or off."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


def level(value: Scalar) -> None:
    """A confidence level, checked when it is concrete."""
    if not is_traced(value) and not np.all((np.asarray(value) > 0) & (np.asarray(value) < 1)):
        raise ValueError(f"`level` must lie strictly between 0 and 1, got {value}. For 95%, pass 0.95.")


# Under a plain vmap, rbg keys would all draw from the first of them.
_drawn_words = jax.jit(jax.custom_batching.sequential_vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32)))


def key_words(key: PyTree) -> jax.Array:
    """The two 32-bit words of a typed key or of an old ``PRNGKey`` array."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if key.shape != ():
            raise ValueError(f"`key` must be one key, got an array of shape {key.shape}. Use jax.vmap.")
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else _drawn_words(key)
    if dtype == np.uint32 and key.shape == (4,):  # an old key of the rbg family
        family = jax.config.values["jax_default_prng_impl"]
        return key_words(jax.random.wrap_key_data(key, impl=family if "rbg" in family else "rbg"))
    if dtype == np.uint32 and key.ndim > 0 and key.shape[-1] == 2:
        if key.ndim > 1:
            raise ValueError(f"`key` must be one key, got an array of shape {key.shape}. Use jax.vmap.")
        return key
    shown = repr(key) if isinstance(key, int) else f"a {type(key).__name__}"
    raise TypeError(f"`key` must be a JAX random key, got {shown}. Make one with jax.random.key(seed).")


def function(name: str, value: FunctionT) -> FunctionT:
    """Something to call."""
    if isinstance(value, ModelDescription):
        raise TypeError(value.refusal(name))
    if isinstance(value, type):
        raise TypeError(f"`{name}` is the class {value.__name__}. Call it: {value.__name__}(...).")
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, got a {type(value).__name__}. Pass it without calling it.")
    return value


def as_pytree(function: PyTree) -> PyTree:
    """A function that can be part of an argument of ``jit``: a plain one becomes static."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def dimension(dim: float | None, model: PyTree, others: Arguments | None = None) -> int:
    """``dim`` as given, or else the model's attribute. That of a simulator may depend on its ``others`` arguments."""
    if others is not None and isinstance(model, Simulator):
        declared = model.given(*others).dim
    else:
        declared = getattr(model, "dim", None)
    if dim is None and declared is None:
        raise TypeError(
            "`dim` is missing. Pass the number of uniforms that the model reads, or give the model a `dim` attribute."
        )
    checked = count("dim", declared if dim is None else dim)
    if isinstance(declared, int) and checked != declared:
        raise ValueError(f"`dim` is {checked}, but the model's own `dim` is {declared}. Leave `dim` out.")
    return checked


def arguments(args: Arguments | list[PyTree]) -> Arguments:
    """The extra arguments of a model, as a tuple."""
    if type(args) not in (tuple, list):
        raise TypeError(f"`args` must be a tuple, got a {type(args).__name__}. For one, write args=(value,).")
    return tuple(args)
