"""The base class that makes a frozen dataclass a pytree with checked parameters."""

import dataclasses
from collections.abc import Iterable
from typing import Annotated, ClassVar, TypeAlias

import jax

from jaxvr.ppf.domain import FINITE, NOT_NEGATIVE, POSITIVE, PROBABILITY, Domain, check_domain
from jaxvr.types import PyTree

LEAF = "leaf"

# The types of a model's parameters. Each is a number or an array, which may be traced.
Finite: TypeAlias = Annotated[PyTree, LEAF, FINITE]
Positive: TypeAlias = Annotated[PyTree, LEAF, POSITIVE]
NotNegative: TypeAlias = Annotated[PyTree, LEAF, NOT_NEGATIVE]
Probability: TypeAlias = Annotated[PyTree, LEAF, PROBABILITY]

_StaticFields: TypeAlias = tuple[tuple[str, object], ...]


def _annotations(field: dataclasses.Field[object]) -> tuple[object, ...]:
    return getattr(field.type, "__metadata__", ())


class PyTreeModel:
    """A dataclass whose fields are a pytree's children if they are annotated with ``LEAF``, and otherwise static.

    A field that is annotated with a ``Domain`` is checked when the model is made.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            domain = next((x for x in _annotations(field) if isinstance(x, Domain)), None)
            if domain is not None and value is not None:
                check_domain(field.name, value, domain)
                if isinstance(value, int):  # An integer could not be differentiated.
                    vars(self)[field.name] = float(value)

    @classmethod
    def _field_names(cls, *, leaves: bool) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if (LEAF in _annotations(field)) == leaves]

    def _flatten(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, PyTree]], _StaticFields]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._field_names(leaves=True)]
        static = tuple((name, getattr(self, name)) for name in self._field_names(leaves=False))
        return children, static

    @classmethod
    def _unflatten(cls, static: _StaticFields, children: Iterable[PyTree]) -> "PyTreeModel":
        # JAX rebuilds pytrees around placeholders, so this skips the constructor and its checks.
        model = object.__new__(cls)
        vars(model).update(static)
        vars(model).update(zip(cls._field_names(leaves=True), children, strict=True))
        return model
