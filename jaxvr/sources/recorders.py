"""Recorders, which an estimand asks a source to average, and what can be told of one before it is run."""

import dataclasses
import functools
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr import checks
from jaxvr.arrays import library_settings, to_host
from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.jaxprs import AnyJaxpr
from jaxvr.jaxpr.passes import footprint
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.stats.readout import MeanErrors, Readout
from jaxvr.stats.records.estimated_means import estimates_in, mean_errors
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.stats.records.outputs import Controlled
from jaxvr.stats.records.rows import Rows
from jaxvr.stats.sums.count import Count
from jaxvr.tracing import compiling
from jaxvr.tracing.programs import Program, Traced, traced_functions
from jaxvr.tracing.shapes import Shapes
from jaxvr.types import NDArray, PyTree

_GOLDEN_RATIO = (5**0.5 - 1) / 2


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


def evaluate_at_probe(function: Traced) -> PyTree:
    """Its output at one fixed input, whose floats lie inside the unit cube and whose other entries are zero."""
    inputs = []
    for aval in function.program.jaxpr.in_avals[len(function.bound) :]:
        if jnp.issubdtype(aval.dtype, jnp.floating):
            spread_out = (np.arange(1, aval.size + 1) * _GOLDEN_RATIO) % 1
            inputs.append(jnp.asarray(spread_out.reshape(aval.shape), aval.dtype))
        else:
            inputs.append(jnp.zeros(aval.shape, aval.dtype))
    return function(*inputs)


def has_callback(tree: PyTree) -> bool:
    """Whether a model among these gets its values from the host. Each evaluation is then taken to be expensive."""
    return any(_has_callback(function.program) for function in traced_functions(tree))


@functools.lru_cache(maxsize=256)
def _has_callback(program: Program) -> bool:
    return _calls_back(program.jaxpr)


def _calls_back(jaxpr: AnyJaxpr) -> bool:
    """A callback that prints returns nothing, and one in a branch is most often a check that raises an error."""
    for eqn in jaxprs.open_jaxpr(jaxpr).eqns:
        if primitives.is_callback(eqn) and eqn.outvars:
            return True
        if primitives.name_of(eqn) != "cond" and any(map(_calls_back, jaxprs.inner_jaxprs(eqn))):
            return True
    return False


def with_repeats_counted(readout: Readout, models: PyTree, evaluations: int | NDArray) -> Readout:
    """For a method that made so many further ``evaluations``. They count in the n of a model that is a callback."""
    if not has_callback(models):
        return readout
    evidence = readout.evidence._replace(n=readout.evidence.n + Count(int(evaluations)))
    return dataclasses.replace(readout, evidence=evidence)


@library_settings()
def mean_errors_of(recorder: PyTree, q: int) -> MeanErrors | None:
    """The errors of its q controls' means, if any of those is an ``Estimate``."""
    functions = traced_functions(recorder)
    if not any(estimates_in(function.program.outputs) for function in functions):
        return None
    errors = _mean_errors(q, functions)
    return errors if checks.is_traced(errors) else to_host(errors)


@compiling.jitted(1)
def _mean_errors(q: int, functions: list[Traced]) -> MeanErrors:
    """The means are constants of the program, so the compiler drops the rest of the evaluation."""
    outputs = [evaluate_at_probe(function) for function in functions]
    nodes = jax.tree.leaves(outputs, is_leaf=lambda node: isinstance(node, Controlled))
    parts = [mean_errors(node.controls, node.means) for node in nodes if isinstance(node, Controlled)]
    stderr, df, ok = (jnp.hstack(field) for field in zip(*parts, strict=True))
    return MeanErrors(stderr[:q], df.min(), ok.all())  # a recorder may hold its model twice
