"""The structure of a model's output, and of the flat rows that stand for it."""

import dataclasses
import itertools
import math
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr.arrays import on_host, xp
from jaxvr.numerics import float_dtype
from jaxvr.types import Alpha, NDArray, PyTree


@dataclasses.dataclass(frozen=True)
class OutputLayout:
    """The rows are the q controls, then the p entries of the value, then any auxiliary rows.

    Attributes:
        tree: the value's structure.
        shapes: those of its leaves.
        discrete: for each leaf, whether it came as booleans or integers.
        complex: for each leaf. Its real parts come first, and then its imaginary ones.
        controls: the shape that α takes from the controls; None if there are none.
        weighted: whether the value's rows are value·weight.
        compared: whether the value is b − a, and is followed by the rows of a and of b.
        weights: whether the value's rows are followed by those of value·√weight, and by the weight's.
        joint: whether the products of all rows are kept, for a function of the means.
        derived: whether the result is no function of its groups' means, so that it cannot be merged.
        places: the source lines of the discontinuities that a derivative could not follow, with the causes.
        columns: the names of a value's entries, where it is a vector that came from the columns of a table.
    """

    tree: PyTree  # a PyTreeDef, whose methods mypy cannot see
    shapes: tuple[tuple[int, ...], ...]
    discrete: tuple[bool, ...]
    complex: tuple[bool, ...]
    controls: tuple[int, ...] | None
    weighted: bool = False
    compared: bool = False
    weights: bool = False
    joint: bool = False
    derived: bool = False
    places: str = ""
    columns: tuple[str | int, ...] = ()

    @property
    def sizes(self) -> list[int]:
        """The rows of each leaf."""
        leaves = zip(self.shapes, self.complex, strict=True)
        return [math.prod(shape) * (2 if is_complex else 1) for shape, is_complex in leaves]

    @property
    def p(self) -> int:
        return sum(self.sizes)

    @property
    def q(self) -> int:
        return 0 if self.controls is None else math.prod(self.controls)

    @property
    def value_rows(self) -> slice:
        return slice(self.q, self.q + self.p)

    @property
    def auxiliary_rows(self) -> int:
        """How many rows follow the value's, to measure the gain of a comparison or to judge weights."""
        return 2 * self.p * self.compared + (self.p + 1) * self.weights

    @property
    def rows(self) -> int:
        return self.q + self.p + self.auxiliary_rows

    @property
    def crossed(self) -> int:
        """How many rows, from the first, have their products with every row kept."""
        return self.rows if self.joint else self.q

    def unflatten(self, flat: NDArray) -> PyTree:
        """The value's pytree from an array whose last axis has its p entries."""
        leaves = []
        start = 0
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            parts = []
            for _ in range(2 if is_complex else 1):
                end = start + math.prod(shape)
                parts.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
                start = end
            leaves.append(from_complex_parts(*parts))
        return self.tree.unflatten(leaves)

    def names(self) -> list[str]:
        """A name for each entry of the value, such as ``['cost'][2]``; empty for a lone scalar."""
        if self.columns:
            return [f"[{column!r}]" for column in self.columns]
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        return [
            jax.tree_util.keystr(path) + (str(list(index)) if index else "") + part
            for (path, _), shape, is_complex in zip(paths, self.shapes, self.complex, strict=True)
            for part in ((".real", ".imag") if is_complex else ("",))
            for index in np.ndindex(shape)
        ]

    def labels(self) -> list[Hashable]:
        """As ``names``, but shorter, such as ``cost[2]``. A dict's key, or a vector's index, stands as it is."""
        if self.columns:
            return list(self.columns)
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        labels: list[Hashable] = []
        for (path, _), shape, is_complex in zip(paths, self.shapes, self.complex, strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            if not is_complex and not path and len(shape) == 1:
                labels += range(shape[0])
            elif not is_complex and not shape and len(path) == 1 and isinstance(path[0], jax.tree_util.DictKey):
                labels.append(path[0].key)
            else:
                entries = [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]
                labels += [entry + part for part in ((".real", ".imag") if is_complex else ("",)) for entry in entries]
        return labels

    def fixed_alpha(self, alpha: PyTree) -> NDArray:
        """Fixed coefficients as a (q, p) table. They are a pytree like the value, or one array for all its leaves."""
        if self.controls is None:
            raise ValueError("`alpha` gives numbers, but there are no controls. Return a Controlled, or omit it.")
        by_leaf = not jax.tree_util.treedef_is_leaf(self.tree) and jax.tree.structure(alpha) == self.tree
        given = jax.tree.leaves(alpha) if by_leaf else itertools.repeat(alpha)
        columns = []
        for leaf, shape, is_complex in zip(map(xp.asarray, given), self.shapes, self.complex, strict=False):
            if leaf.shape not in (self.controls + shape, self.controls, (self.q,), ()):
                raise ValueError(
                    f"`alpha` has shape {leaf.shape}, but the controls have shape {self.controls}. Give one "
                    f"coefficient for each control, or shape {self.controls + shape} to vary by output."
                )
            if np.iscomplexobj(leaf) and not is_complex:
                raise ValueError("`alpha` is complex, but the value is real.")
            table = leaf.reshape(self.q if leaf.ndim else 1, -1)
            for part in complex_parts(table + 0j if is_complex else table):
                columns.append(xp.broadcast_to(part.astype(float_dtype()), (self.q, math.prod(shape))))
        return xp.concatenate(columns, axis=1)


def alpha_mode(alpha: Alpha) -> tuple[int, PyTree]:
    """The number of folds that ``alpha`` asks for, and its fixed numbers or None."""
    if alpha is None or (isinstance(alpha, str) and alpha not in ("regression", "crossfit")):
        raise ValueError(f'`alpha` must be "regression", "crossfit" or fixed numbers, got {alpha!r}.')
    if isinstance(alpha, str):
        return (2 if alpha == "crossfit" else 1), None
    return 1, alpha


def complex_parts(x: NDArray) -> list[NDArray]:
    """An array, or its real and its imaginary part."""
    return [x.real, x.imag] if np.iscomplexobj(x) else [x]


def from_complex_parts(*parts: NDArray) -> NDArray:
    """The opposite of ``complex_parts``. Arithmetic would turn an infinite part into NaN."""
    if len(parts) == 1:
        return parts[0]
    if not on_host(parts):
        return jax.lax.complex(*map(jnp.asarray, parts))
    interleaved = np.stack(parts, -1)
    return interleaved.view(np.result_type(interleaved, np.complex64))[..., 0]


def same_structure(a: PyTree, b: PyTree) -> bool:
    """Whether two pytrees have one structure."""
    structure: PyTree = jax.tree.structure(a)
    return structure == jax.tree.structure(b)
