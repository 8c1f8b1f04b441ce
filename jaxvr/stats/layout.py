"""Between what a model returns (pytrees, with or without controls) and the rows that moments take."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr.arrays import on_host, tree_stop_gradient, xp
from jaxvr.numerics import float_dtype


class Controlled(NamedTuple):
    """A value with control variates: quantities from the same uniforms whose ``means`` are known.

    ``controls`` is a scalar, an array, or a pytree of them. ``means`` has the same shape, or is one
    number for all.
    """

    value: Any
    controls: Any
    means: Any


class Weighted(NamedTuple):
    """value × exp(log_weight), where the weight is the likelihood ratio of importance sampling.

    It lets ``tune`` differentiate the weight alone, which stays right when the value jumps. The
    sampled variable must carry no gradient: ``shifted_normal`` shows how.
    """

    value: Any
    log_weight: Any


@dataclasses.dataclass(frozen=True)
class OutputLayout:
    """The structure of a model's output. Rows are the q controls, then the p entries of the value."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    discrete: tuple[bool, ...]  # for each leaf, whether it came as booleans or integers
    complex: tuple[bool, ...]  # for each leaf; its real parts come first, and then its imaginary ones
    controls: tuple[int, ...] | None
    weighted: bool = False
    compared: bool = False  # the value is b − a, and the rows of a and of b follow it
    weights: bool = False  # value·weight is followed by the rows of value·√weight, and by the weight's own
    joint: bool = False  # the products of all rows are kept, for a function of the means
    derived: bool = False  # the result is not a mean of its groups, so it cannot be merged
    places: str = ""  # of the jumps that a derivative could not follow, with the causes

    @property
    def sizes(self) -> list[int]:
        """The rows of each leaf."""
        return [math.prod(shape) * (1 + both) for shape, both in zip(self.shapes, self.complex, strict=True)]

    @property
    def p(self) -> int:
        return sum(self.sizes)

    @property
    def crossed(self) -> int:
        """How many rows, from the first, have their products with every row kept."""
        return self.rows if self.joint else self.q

    @property
    def q(self) -> int:
        return 0 if self.controls is None else math.prod(self.controls)

    @property
    def rows(self) -> int:
        return self.q + self.p + self.auxiliary_rows

    @property
    def value_rows(self) -> slice:
        return slice(self.q, self.q + self.p)

    @property
    def auxiliary_rows(self) -> int:
        """How many rows follow the value's, to measure the gain of a comparison or to judge weights."""
        return 2 * self.p * self.compared + (self.p + 1) * self.weights

    def unflatten(self, flat: Any) -> Any:
        """The value's pytree from an array whose last axis has its p entries."""
        edges, leaves = [0, *itertools.accumulate(self.sizes)], []
        for a, b, shape, both in zip(edges, edges[1:], self.shapes, self.complex, strict=False):
            spans = [(a, (a + b) // 2), ((a + b) // 2, b)] if both else [(a, b)]
            leaves.append(
                from_complex_parts(*(flat[..., start:end].reshape(flat.shape[:-1] + shape) for start, end in spans))
            )
        return self.tree.unflatten(leaves)

    def names(self) -> list[str]:
        """A name for each entry of the value, such as ``['cost'][2]``; empty for a lone scalar."""
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        return [
            jax.tree_util.keystr(path) + (str(list(index)) if index else "") + part
            for (path, _), shape, both in zip(paths, self.shapes, self.complex, strict=True)
            for part in ((".real", ".imag") if both else ("",))
            for index in np.ndindex(shape)
        ]

    def fixed_alpha(self, alpha: Any) -> Array:
        """Fixed coefficients as a (q, p) table."""
        if self.controls is None:
            raise ValueError("`alpha` gives numbers, but there are no controls. Return a Controlled, or omit it.")
        lone = jax.tree_util.treedef_is_leaf(self.tree)
        by_leaf = not lone and jax.tree.structure(alpha) == self.tree
        columns = []
        for leaf, shape, both in zip(
            jax.tree.leaves(alpha) if by_leaf else itertools.repeat(alpha), self.shapes, self.complex, strict=False
        ):
            leaf = xp.asarray(leaf)
            if leaf.shape not in (self.controls + shape, self.controls, (self.q,), ()):
                raise ValueError(
                    f"`alpha` has shape {leaf.shape}, but the controls have shape {self.controls}. Give one "
                    f"coefficient for each control, or shape {self.controls + shape} to vary by output."
                )
            leaf = leaf.reshape(self.q if leaf.ndim else 1, -1)
            if np.iscomplexobj(leaf) and not both:
                raise ValueError("`alpha` is complex, but the value is real.")
            columns += [
                xp.broadcast_to(x.astype(float_dtype()), (self.q, math.prod(shape)))
                for x in complex_parts(leaf + 0j if both else leaf)
            ]
        return xp.concatenate(columns, axis=1)


class Rows(NamedTuple):
    """A model's output as the column of numbers that a source averages."""

    z: Any  # TRANSITIONAL: Array. the controls less their means, the value, and any auxiliary rows
    subtracted: Array  # the size of the mean that was taken from each row, whose rounding the row inherits
    layout: OutputLayout

    @property
    def values(self) -> Array:
        return self.z[self.layout.value_rows]


def complex_parts(x: Any) -> list[Any]:
    """An array, or its real and its imaginary part."""
    return [x.real, x.imag] if np.iscomplexobj(x) else [x]


def from_complex_parts(*pieces: Any) -> Any:
    """The opposite of ``parts``. Arithmetic would turn an infinite part into NaN."""
    if len(pieces) == 1 or not on_host(pieces):
        return pieces[0] if len(pieces) == 1 else jax.lax.complex(*map(jnp.asarray, pieces))
    both = np.stack(pieces, -1)
    return both.view(np.result_type(both, np.complex64))[..., 0]


def same_structure(a: Any, b: Any) -> bool:
    """Whether two pytrees have one structure."""
    structure: Any = jax.tree.structure(a)
    return structure == jax.tree.structure(b)


def alpha_mode(alpha: Any) -> tuple[int, Any]:
    """The number of folds that ``alpha`` asks for, and its fixed numbers or None."""
    if alpha is None or (isinstance(alpha, str) and alpha not in ("regression", "crossfit")):
        raise ValueError(f'`alpha` must be "regression", "crossfit" or fixed numbers, got {alpha!r}.')
    return (2 if alpha == "crossfit" else 1, None) if isinstance(alpha, str) else (1, alpha)


def _arrays(tree: Any, name: str) -> list[Array]:
    leaves = jax.tree.leaves(tree)
    for leaf in leaves:
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | int | float | complex):
            raise TypeError(f"The {name} must be numbers, got {leaf!r}. Return labels as the keys of a dict.")
    return [xp.asarray(leaf) for leaf in leaves]


def _flat(leaves: list[Any], batch: tuple[int, ...] = ()) -> Any:
    """Their entries along one first axis. ``batch`` is the shape that each starts with, and is moved to the end."""
    rows = [x.astype(float_dtype()).reshape(*batch, -1).T for leaf in leaves if leaf.size for x in complex_parts(leaf)]
    return rows[0] if len(rows) == 1 else xp.concatenate(rows or [np.zeros((0, *batch), float_dtype())])


def flat_controls(controls: Any, means: Any, batch: tuple[int, ...] = ()) -> tuple[Any, Any, tuple[int, ...]]:
    """The controls and their means as vectors, and the shape that α takes from them."""
    if means is None:
        raise TypeError("`means` is missing. A control helps only through its known mean.")
    leaves, known = _arrays(controls, "controls"), _arrays(means, "`means`")
    flat, shapes = _flat(leaves, batch), [leaf.shape[len(batch) :] for leaf in leaves]
    if any(map(np.iscomplexobj, known + leaves)) and not (
        same_structure(controls, means)
        and all(np.iscomplexobj(c) or np.isrealobj(m) for c, m in zip(leaves, known, strict=True))
    ):
        raise ValueError(
            "With complex numbers, `means` must have the controls' own structure, and be real where they are."
        )
    shape = shapes[0] if jax.tree_util.all_leaves([controls]) and not np.iscomplexobj(leaves[0]) else flat.shape[:1]
    if same_structure(controls, means):
        pairs = list(zip(shapes, known, strict=True))
        if all(m.shape in ((), c) or m.size == math.prod(c) == 1 for c, m in pairs):
            kinds = [0j if np.iscomplexobj(leaf) else 0 for leaf in leaves]
            return (
                flat,
                _flat(
                    [
                        xp.broadcast_to(m.ravel() + kind, (math.prod(c),))
                        for (c, m), kind in zip(pairs, kinds, strict=True)
                    ]
                ),
                shape,
            )
    elif not isinstance(means, dict):
        # Dicts flatten in sorted order, so a plain list could be matched to the wrong names.
        in_order = _flat(known).size == len(flat) and not isinstance(controls, dict)
        if in_order or (len(known) == 1 and known[0].ndim == 0 and not isinstance(means, list | tuple)):
            return flat, xp.broadcast_to(_flat(known), flat.shape[:1]), shape
    raise ValueError(
        f"`means` has shape {jax.tree.map(jnp.shape, means)}, but the controls have shape "
        f"{jax.tree.unflatten(jax.tree.structure(controls), shapes)}. Give one mean for each control, in the same "
        "structure."
    )


def to_rows(output: Any, batch: tuple[int, ...] = (), weights: bool = False) -> Rows:
    """One output as rows z = (controls − means, value), the size of the means in them, and its layout.

    With ``batch`` = (n,), it is n outputs stacked, and z has a column for each. ``weights`` adds the rows that
    judge the weights of a ``Weighted``.
    """
    controls: Any
    controls = means = shape = None
    if isinstance(output, Controlled):
        controls, means, shape = flat_controls(output.controls, output.means, batch)
        output = output.value
    weighted = isinstance(output, Weighted)
    extra: list[Any] = []
    if weighted and weights:
        half = _weigh(output._replace(log_weight=output.log_weight / 2), batch)
        extra = tree_stop_gradient(
            [*_arrays(half, "value"), _weigh(output._replace(value=np.ones(batch, float_dtype())), batch)]
        )
    if weighted:
        output = _weigh(output, batch)
    marked = jax.tree.leaves(output, is_leaf=lambda node: isinstance(node, Controlled | Weighted))
    if any(isinstance(node, Controlled | Weighted) for node in marked):
        raise TypeError("Controlled and Weighted must wrap the whole value. Put the pytree inside them.")
    leaves = _arrays(output, "value")
    z = _flat(leaves + extra, batch)
    if not any(leaf.size for leaf in leaves):
        raise TypeError(f"The value is {output!r}, which holds no numbers. Is a `return` missing?")
    discrete = tuple(not jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves)
    shapes = tuple(leaf.shape[len(batch) :] for leaf in leaves)
    layout, taken = (
        OutputLayout(
            jax.tree.structure(output),
            shapes,
            discrete,
            tuple(map(np.iscomplexobj, leaves)),
            shape,
            weighted,
            weights=bool(extra),
        ),
        np.zeros(len(z), float_dtype()),
    )
    if means is None:
        return Rows(z, xp.asarray(taken), layout)
    return Rows(xp.concatenate([(controls.T - means).T, z]), xp.concatenate([abs(means), taken]), layout)


def _weigh(output: Weighted, batch: tuple[int, ...]) -> Any:
    log_weight = xp.asarray(output.log_weight, dtype=float_dtype())
    if log_weight.shape != batch:
        shape = log_weight.shape[len(batch) :]
        raise ValueError(f"`log_weight` must be a scalar, got shape {shape}. Sum it over coordinates.")
    _arrays(output.value, "value")
    return jax.tree.map(lambda leaf: (xp.asarray(leaf).T * xp.exp(log_weight)).T, output.value)
