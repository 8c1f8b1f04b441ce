"""A model from a simulator that takes a key."""

import contextlib
import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.jaxpr import hints
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import Program, Traced, trace
from jaxvr.transforms.keys.drawing.bits import PointBits, key_words_from
from jaxvr.transforms.keys.drawing.drawer import Drawer
from jaxvr.transforms.keys.flow import CONSTANT, VARIABLE
from jaxvr.transforms.keys.layout import FIXED_KEY, DrawLayout, PlanOptions, plan_draws
from jaxvr.transforms.keys.rewriting.binomials import outline_binomials
from jaxvr.transforms.keys.table import draws_in, tabulate
from jaxvr.types import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BoundSimulator:
    """A simulator with its other arguments in place, which is a function of uniforms alone.

    Attributes:
        traced: the simulator as a function of its key's two words.
        table: the rows of the table of draws.
        layout: how it reads a point.
        options: those with which the layout was made.
    """

    traced: Traced
    table: np.ndarray
    layout: DrawLayout = dataclasses.field(metadata={"static": True})
    options: PlanOptions = dataclasses.field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return self.layout.dim

    @property
    def seeds(self) -> int:
        """How many of its last coordinates only seed other draws."""
        return self.layout.seed_coordinates

    def __call__(self, u: Array) -> PyTree:
        if np.shape(u) != (self.dim,):
            raise ValueError(f"This simulator takes {self.dim} uniforms, got shape {np.shape(u)}. Leave `dim` out.")
        with library_settings():
            return _simulate_at(self, u)


@compiling.jit
def _simulate_at(model: BoundSimulator, u: Array) -> PyTree:
    layout = model.layout
    u = hints.consumed(u)
    if layout.simulator is None:
        return model.traced(key_words_from(u))
    table = _inline_words(layout.inline_table).reshape(-1, 4) if layout.inline_table else jnp.asarray(model.table)
    drawer = Drawer(layout.simulator.flow, PointBits.of(u, table, layout.counted), layout.facts)
    results = drawer.simulate(layout.simulator.jaxpr, [*model.traced.bound, _inline_words(FIXED_KEY)])
    return jax.tree.unflatten(jax.tree.structure(model.traced.program.outputs), results)


def _inline_words(words: Iterable[int]) -> Array:
    """An array that stays in the program. A NumPy one would be taken out, and passed in at each call."""
    return jnp.stack([lax.full((), np.uint32(word)) for word in words])


class _CachedLayout(NamedTuple):
    """A program's layout and table, and a digest of each argument that was known in advance when they were made."""

    digests: list[bytes | None]
    layout: DrawLayout
    table: np.ndarray


_layouts: weakref.WeakKeyDictionary[Program, dict[PlanOptions, _CachedLayout]] = weakref.WeakKeyDictionary()


def _bind(traced: Traced, options: PlanOptions) -> BoundSimulator:
    """Plan a traced simulator's draws, unless that has been done for the same program, options and integers."""
    # Captured integers count as known in advance, since they often number the steps.
    digests = [_digest_integers(x) if j < traced.program.captured else None for j, x in enumerate(traced.bound)]
    by_options = _layouts.setdefault(traced.program, {})
    cached = by_options.get(options)
    if cached is None or cached.digests != digests:
        origins = [VARIABLE if digest is None else CONSTANT for digest in digests]
        with library_settings():
            layout, table = plan_draws(traced.program.jaxpr, traced.bound, origins, options)
        cached = by_options[options] = _CachedLayout(digests, layout, table)
    return BoundSimulator(traced, cached.table, cached.layout, options)


def _with_hashed_names(model: BoundSimulator) -> BoundSimulator:
    return model if model.layout.facts.hashed_names else _bind(model.traced, model.options._replace(hashed_names=True))


def _digest_integers(value: Operand) -> bytes | None:
    """A hash of a concrete array of integers, and None for anything else."""
    if checks.is_traced(value) or isinstance(value, jax.Ref) or not jnp.issubdtype(value.dtype, jnp.integer):
        return None
    return hashlib.sha256(np.ascontiguousarray(value).data).digest()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class FromKey(checks.Simulator):
    """The model that ``from_key`` returns. It takes uniforms where ``simulate`` takes a key, at position ``argnum``."""

    simulate: Callable[..., PyTree]
    argnum: int = dataclasses.field(metadata={"static": True})

    def given(self, *others: PyTree) -> BoundSimulator:
        """The model with all arguments but the key in place."""
        try:
            traced = self._trace(others, typed_key=True)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            # It may expect an old key, which is an array of two words. If that fails too, the first error stands.
            try:
                traced = self._trace(others, typed_key=False)
            except Exception:
                raise error from error.__cause__
        # The step of a long run, whose key is not its first argument, has no use for more coordinates.
        model = _bind(traced, PlanOptions(peel_loops=self.argnum == 0))
        vars(self)["_latest_layout"] = model.layout  # It is no field, and only serves ``dim`` and ``repr``.
        return model

    def _trace(self, others: tuple[PyTree, ...], typed_key: bool) -> Traced:
        call = functools.partial(_call_with_key, self.argnum, typed_key)
        words = jax.ShapeDtypeStruct((2,), np.uint32)
        return trace(call, self.simulate, others, words, inspect=False, rewrite=outline_binomials)

    @staticmethod
    def in_common(models: list[BoundSimulator]) -> list[BoundSimulator]:
        """The models with one table of draws, so that a key's draws are the same in all that make them."""
        obstacles = [model.layout.obstacle for model in models if model.layout.obstacle]
        if obstacles:
            return [dataclasses.replace(model, layout=DrawLayout.with_real_key(obstacles[0])) for model in models]
        if any(model.layout.facts.hashed_names for model in models):
            models = [_with_hashed_names(model) for model in models]
        table = tabulate(draw for model in models for draw in draws_in(model.table))
        seeded = not table.is_complete or any(model.layout.seeded for model in models)

        def with_common_table(model: BoundSimulator) -> BoundSimulator:
            layout = model.layout.with_table(
                table, has_new_names=not np.array_equal(table.rows[:, :2], model.table[:, :2])
            )
            return dataclasses.replace(model, table=table.rows, layout=dataclasses.replace(layout, seeded=seeded))

        return [with_common_table(model) for model in models]

    def __call__(self, *arguments: PyTree) -> PyTree:
        others = *arguments[: self.argnum], *arguments[self.argnum + 1 :]
        return self.given(*others)(arguments[self.argnum])

    def _layout(self) -> DrawLayout | None:
        """The layout of a simulator that takes nothing but a key, or else that of its latest use."""
        with contextlib.suppress(TypeError, ValueError):
            return self.given().layout
        return vars(self).get("_latest_layout")

    @property
    def dim(self) -> int | None:
        """The number of uniforms that it takes. If the simulator has other arguments, it is None until first used."""
        layout = self._layout()
        return None if layout is None else layout.dim

    def __repr__(self) -> str:
        simulate = getattr(self.simulate, "func", self.simulate)
        name = getattr(simulate, "__name__", type(simulate).__name__)
        return f"from_key({name}): {self._layout() or 'its draws are counted once it has its arguments'}"


def _call_with_key(
    argnum: int, typed_key: bool, simulate: Callable[..., PyTree], others: tuple[PyTree, ...], words: Array
) -> PyTree:
    key = jax.random.wrap_key_data(words, impl="threefry2x32") if typed_key else words
    return simulate(*others[:argnum], key, *others[argnum:])


def from_key(simulate: Callable[..., PyTree], *, argnum: int = 0) -> FromKey:
    """Make a model from an unchanged simulator that draws with ``jax.random``, whose mean is E[simulate(key, *args)].

    The simulator's draws are answered from a point's uniforms, so each point has the simulator's own distribution,
    and every sampler applies. Draws that can be counted in advance take one coordinate each, in the order of use.
    Three more coordinates seed all others, in such a way that a pair is antithetic in them too.

    Args:
        simulate: a function ``simulate(key, *args)`` of a typed key or of a ``PRNGKey`` array. It may return anything
            that a model may.
        argnum: the position of the key among its arguments. For a step ``(state, key, *args)`` of ``replicate``,
            pass 1.

    Returns:
        A model that takes uniforms in place of the key, and needs no ``dim``. Its ``repr`` says how many draws were
        counted.

    Example:
        >>> import jax, jaxvr as vr
        >>> def largest(key):
        ...     return jax.random.uniform(key, (3,)).max()
        >>> model = vr.from_key(largest)
        >>> model
        from_key(largest): 3 draws have coordinates
        >>> print(f"{vr.estimate(jax.random.key(0), model, n=2**16, sampler=vr.Antithetic()).mean:.2f}")
        0.75
    """
    return FromKey(checks.as_pytree(checks.function("simulate", simulate)), checks.count("argnum", argnum, minimum=0))
