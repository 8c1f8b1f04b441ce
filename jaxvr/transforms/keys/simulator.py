"""A model from a simulator that takes a key."""

import contextlib
import dataclasses
import functools
import hashlib
import weakref
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.jaxpr import jaxprs
from jaxvr.tracing import compiling
from jaxvr.tracing.fingerprints import ByIdentity
from jaxvr.tracing.programs import Program, Traced, trace, uniforms_spec
from jaxvr.transforms.keys import binomials, counting
from jaxvr.transforms.keys.drawing import SEEDS, Drawer, Source, words_of
from jaxvr.transforms.keys.flow import Escape, Flow, Tag
from jaxvr.transforms.keys.rewriting import rewritten

_NAME = np.array([0x243F6A88, 0x85A308D3], np.uint32)  # the key that the simulator runs on; any would do
_SHORT = 32  # rows of a table of draws that is written into the program


@dataclasses.dataclass(frozen=True)
class _Layout:
    """Which coordinates a simulator's draws take. If it has an ``obstacle``, it is given a real key instead."""

    counted: int
    seeded: bool
    complete: bool = False
    tags: tuple[Tag, ...] = ()
    obstacle: str | None = None
    closed: Any = None  # the simulator as ``rewritten``, in an ``Itself``
    rows: tuple[int, ...] = ()  # a short table of draws, which compilers then look up in advance

    @property
    def dim(self) -> int:
        return self.counted + SEEDS * self.seeded

    def __str__(self) -> str:
        if self.obstacle:
            return f"0 draws have coordinates, and pairs gain nothing, because {self.obstacle}"
        counted = f"{self.counted:,} draw{' has a coordinate' if self.counted == 1 else 's have coordinates'}"
        return counted + (f", and {SEEDS} more coordinates seed all other random bits" if self.seeded else "")


_layouts: weakref.WeakKeyDictionary[Program, tuple[Any, _Layout, np.ndarray]] = weakref.WeakKeyDictionary()


def _is_known(captured: Any) -> bool:
    return (
        not checks.is_traced(captured)
        and not isinstance(captured, jax.Ref)
        and captured.dtype.name.startswith(("int", "uint"))
    )


def _digest(integers: Any) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(integers).data).digest()


def _survey(traced: Traced, peel: bool) -> tuple[_Layout, np.ndarray]:
    """Captured integers count as known, since they often number the steps."""
    original, flow = traced.program.jaxpr, Flow()
    captured = traced.bound[: traced.program.captured]
    known = [*map(_is_known, captured)]
    tags = [*(Tag(known=flag) for flag in known), *[Tag()] * (len(traced.bound) - len(known)), Tag(True, False, True)]
    try:
        flow.through(original, tags)
        forms = [
            rewritten(flow, original, tags, flag)
            for flag in [False, True][: 1 + (peel and jaxprs.contains_primitive(original, "while"))]
        ]
        tables = [counting.count(flow, closed, [*traced.bound, _NAME], tags) for closed in forms]
        # A loop's first turns are taken apart only if that gives coordinates, and takes none from later draws.
        peeled = len(forms) > 1 and tables[1][1] and len(tables[1][0]) > len(tables[0][0])
        closed, (table, complete) = forms[peeled], tables[peeled]
        counting.check_returned(flow, closed, [*traced.bound, _NAME], tags)
    except Escape as escape:
        return _Layout(0, True, obstacle=str(escape)), np.zeros((0, 4), np.uint32)
    counted, drawer = int(table[:, 3].sum()), Drawer(flow, complete)
    jax.eval_shape(
        lambda u, bound: drawer.whole(Source.of(u, jax.numpy.asarray(table), counted), closed, tags, *bound, _NAME),
        uniforms_spec(counted + SEEDS),
        traced.bound,
    )
    seeded = drawer.seeded or not counted
    return _Layout(counted, seeded, complete, tuple(tags), closed=ByIdentity(closed), rows=_rows(table)), table


def _rows(table: np.ndarray) -> tuple[int, ...]:
    return tuple(table.ravel().tolist()) if len(table) <= _SHORT else ()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Bound:
    """A simulator with its arguments in place: a function of uniforms alone."""

    traced: Traced
    table: Any
    layout: _Layout = dataclasses.field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return self.layout.dim

    @property
    def seeds(self) -> int:
        """How many of its last coordinates only seed other draws."""
        return SEEDS * self.layout.seeded

    def __call__(self, u: Array) -> Any:
        if np.shape(u) != (self.dim,):
            raise ValueError(f"This simulator takes {self.dim} uniforms, got shape {np.shape(u)}. Leave `dim` out.")
        with library_settings():
            return _answered(self, u)


def _written(words: Any) -> Array:
    """An array that stays in the program. A NumPy one would be taken out, and passed in at each call."""
    return jax.numpy.stack([jax.lax.full((), np.uint32(x)) for x in words])


@compiling.jit
def _answered(model: _Bound, u: Array) -> Any:
    layout, traced = model.layout, model.traced
    if layout.obstacle:
        return traced(words_of(u))
    table = _written(layout.rows).reshape(-1, 4) if layout.rows else model.table
    source, drawer = Source.of(u, table, layout.counted), Drawer(Flow(), layout.complete)
    results = drawer.whole(source, layout.closed.value, list(layout.tags), *traced.bound, _written(_NAME))
    return jax.tree.unflatten(jax.tree.structure(traced.program.outputs), results)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class FromKey(checks.Simulator):
    simulate: Any
    argnum: int = dataclasses.field(metadata={"static": True})

    def given(self, *others: Any) -> _Bound:
        """The model with all arguments but the key in place."""

        def call(typed: bool, simulate: Any, others: Any, words: Array) -> Any:
            key = jax.random.wrap_key_data(words, impl="threefry2x32") if typed else words
            return simulate(*others[: self.argnum], key, *others[self.argnum :])

        def traced_with(typed: bool) -> Traced:
            words = jax.ShapeDtypeStruct((2,), np.uint32)
            return trace(
                functools.partial(call, typed), self.simulate, others, words, inspect=False, rewrite=binomials.gathered
            )

        try:
            traced = traced_with(True)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            try:  # it may want an old key, which is an array of two words
                traced = traced_with(False)
            except Exception:
                raise error from error.__cause__
        integers = [_digest(x) if _is_known(x) else None for x in traced.bound[: traced.program.captured]]
        integers.append(bytes([self.argnum == 0]))  # a step of a long run has no use for more coordinates
        if (found := _layouts.get(traced.program)) is None or found[0] != integers:
            with library_settings():
                found = _layouts[traced.program] = (integers, *_survey(traced, peel=self.argnum == 0))
        vars(self)["last"] = found[1]
        return _Bound(traced, found[2], found[1])

    @staticmethod
    def in_common(models: list[_Bound]) -> list[_Bound]:
        """The models with one table of draws, so that a key's draws are the same in all that make them."""
        if obstacle := next((model.layout.obstacle for model in models if model.layout.obstacle), None):
            return [_Bound(model.traced, model.table, _Layout(0, True, obstacle=obstacle)) for model in models]
        rows = (row for model in models for row in sorted(model.table.tolist(), key=lambda row: row[2]))
        table, fits = counting.tabulate(((a, b), size) for a, b, _, size in rows)
        seeded = not fits or any(model.layout.seeded for model in models)
        shared = {"counted": int(table[:, 3].sum()), "seeded": seeded, "rows": _rows(table)}
        return [
            _Bound(x.traced, table, dataclasses.replace(x.layout, complete=x.layout.complete and fits, **shared))  # type: ignore[arg-type]
            for x in models
        ]

    def __call__(self, *arguments: Any) -> Any:
        return self.given(*arguments[: self.argnum], *arguments[self.argnum + 1 :])(arguments[self.argnum])

    @property
    def dim(self) -> int | None:
        """The uniforms that it takes. If the simulator has other arguments, that is known once it has been used."""
        with contextlib.suppress(TypeError, ValueError):
            return self.given().dim
        return vars(self)["last"].dim if "last" in vars(self) else None

    def __repr__(self) -> str:
        simulate = getattr(self.simulate, "func", self.simulate)
        name = getattr(simulate, "__name__", type(simulate).__name__)
        return (
            f"from_key({name}): {vars(self)['last'] if self.dim else 'its draws are counted once it has its arguments'}"
        )


def from_key(simulate: Any, *, argnum: int = 0) -> Any:
    """A model from an unchanged ``simulate(key, *args)`` that draws with ``jax.random``. It needs no ``dim``.

    Each point has the simulator's own distribution. Draws that can be counted in advance take one
    coordinate each, in the order of use, and pairs are antithetic in all draws. The model's ``repr``
    says how many were counted. For a step ``(state, key, *args)`` of ``replicate``, pass ``argnum=1``.
    """
    return FromKey(checks.as_pytree(checks.function("simulate", simulate)), checks.count("argnum", argnum, minimum=0))
