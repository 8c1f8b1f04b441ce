"""What makes a frozen dataclass a model."""

import dataclasses
from typing import Any

import jax

from jaxvr.ppf.domain import Domain, parameter


def number(default: Any, domain: Domain) -> Any:
    """A field that is a leaf, and is checked when the model is made."""
    return dataclasses.field(default=default, metadata={"domain": domain})


class Model:
    """Fields made by ``number`` or marked ``leaf`` are the pytree's leaves; the others are static.

    JAX rebuilds pytrees around placeholders, so rebuilding skips the constructor and its checks.
    """

    def __init_subclass__(cls) -> None:
        def flatten(model: Any) -> tuple[Any, Any]:
            fields = dataclasses.fields(model)
            leaves = [(jax.tree_util.GetAttrKey(f.name), getattr(model, f.name)) for f in fields if f.metadata]
            return leaves, tuple((f.name, getattr(model, f.name)) for f in fields if not f.metadata)

        def unflatten(static: Any, leaves: Any) -> Any:
            model: Any = object.__new__(cls)
            vars(model).update(static)
            vars(model).update(zip([f.name for f in dataclasses.fields(model) if f.metadata], leaves, strict=True))
            return model

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self: Any) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "domain" in field.metadata and value is not None:
                parameter(field.name, value, field.metadata["domain"])
                vars(self)[field.name] = float(value) if isinstance(value, int) else value
