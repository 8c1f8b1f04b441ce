"""What an estimand asks a source to average."""

import functools
from typing import Protocol

import jax
from jax import Array

from jaxvr.jaxpr.passes import footprint
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.stats.layout import OutputLayout
from jaxvr.stats.rows import Rows
from jaxvr.tracing.shapes import Shapes
from jaxvr.types import PyTree


class Recorder(Protocol):
    """A traced model, with what to record of its output. It is a pytree whose static part can be hashed."""

    def rows(self, u: Array) -> Rows:
        """The record at one point."""


def describe(recorder: PyTree, *inputs: PyTree) -> tuple[OutputLayout, Footprint]:
    """The layout and the cost of ``recorder.rows`` on inputs of these shapes, which differ from point to point."""
    return _describe(Shapes.of(recorder), Shapes.of(inputs))


@functools.lru_cache(maxsize=256)
def _describe(recorder: Shapes, inputs: Shapes) -> tuple[OutputLayout, Footprint]:
    layouts = []

    def record(recorder: PyTree, *inputs: PyTree) -> Array:
        z, _, layout = recorder.rows(*inputs)
        layouts.append(layout)
        return z

    closed = jax.make_jaxpr(record)(recorder.examples(), *inputs.examples())
    varies_by_point = [False] * len(recorder.types) + [True] * len(inputs.types)
    return layouts[0], footprint.measure(closed, varies_by_point)
