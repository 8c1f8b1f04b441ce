"""Two models that read one point."""

import dataclasses
from collections.abc import Sequence

import jax
from jax import Array

from jaxvr import checks
from jaxvr.sources import preparation
from jaxvr.sources.long_run.simulation import LongRun
from jaxvr.stats.records.estimated_means import with_plain_means
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.tracing.programs import Traced
from jaxvr.types import Arguments, Model


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ModelPair:
    """Each model reads as many uniforms as its own dimension: a from the first, and b from ``b_start``."""

    a: Traced
    b: Traced
    dims: tuple[int, int] = dataclasses.field(metadata={"static": True})
    b_start: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, model_a: Model, model_b: Model, dim: int | tuple[int, int] | None, args: Arguments, common: bool = True
    ) -> "ModelPair":
        """Without ``common`` random numbers, b reads a second point that follows a's."""
        (a, args_a), (b, args_b) = preparation.side_by_side((model_a, model_b), args)
        dim_a, dim_b = _dimensions(dim, a, b)
        traced_a = preparation.trace_model(a, args_a, dim_a)
        traced_b = preparation.trace_model(b, args_b, dim_b)
        return cls(traced_a, traced_b, (dim_a, dim_b), 0 if common else max(dim_a, dim_b))

    @property
    def dim(self) -> int:
        return max(self.dims)

    def evaluate(self, u: Array) -> tuple[Rows, Rows]:
        a = to_rows(with_plain_means(self.a(u[: self.dims[0]])))
        b = to_rows(with_plain_means(self.b(u[self.b_start : self.b_start + self.dims[1]])))
        check_alike(a.layout, b.layout)
        return a, b


def check_alike(a: OutputLayout, b: OutputLayout) -> None:
    if (a.tree, a.shapes) != (b.tree, b.shapes):
        shapes_a, shapes_b = (layout.tree.unflatten(layout.shapes) for layout in (a, b))
        raise ValueError(f"The two models must return values of one structure, got shapes {shapes_a} and {shapes_b}.")


def dimensions_of_runs(dim: int | tuple[int, int] | None, runs: Sequence[LongRun]) -> list[int | None]:
    """What a call's ``dim`` says of each of two long runs. One number serves whichever has none of its own."""
    if isinstance(dim, tuple | list):
        if len(dim) != 2:
            raise ValueError(f"`dim` must be one number or a pair, one for each model; got {dim}.")
        return list(dim)
    if all(run.dim is not None for run in runs):
        return [dim, dim]  # so that one that contradicts theirs is refused
    return [dim if run.dim is None else None for run in runs]


def _dimensions(dim: int | tuple[int, int] | None, model_a: Model, model_b: Model) -> tuple[int, int]:
    checks.function("model_a", model_a)
    checks.function("model_b", model_b)
    if isinstance(dim, tuple | list):
        if len(dim) != 2:
            raise ValueError(f"`dim` must be one number or a pair, one for each model; got {dim}.")
        return checks.dimension(dim[0], model_a), checks.dimension(dim[1], model_b)
    # One number serves whichever model has no `dim` attribute.
    dim_a = getattr(model_a, "dim", None)
    dim_b = getattr(model_b, "dim", None)
    if dim is not None and dim_a is not None and dim_b is not None and checks.count("dim", dim) != max(dim_a, dim_b):
        raise ValueError(f"`dim` is {dim}, but the models' own are {dim_a} and {dim_b}. Leave `dim` out.")
    return (
        checks.dimension(dim if dim_a is None else dim_a, model_a),
        checks.dimension(dim if dim_b is None else dim_b, model_b),
    )
