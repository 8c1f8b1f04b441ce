"""Quantiles, and the mean beyond them.

A quantile is where the mean of an indicator crosses q, and its interval is where that mean's interval
does (Woodruff 1952). Short runs close in on the place, and one full run measures the indicators there.
"""

import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import library_settings, tree_stop_gradient
from jaxvr.estimands.quantiles import crossing, sensitivity
from jaxvr.lanes.bodies import Backend, Cost
from jaxvr.lanes.primitive import map_lanes
from jaxvr.numerics import float_dtype
from jaxvr.ppf.domain import Domain, checked
from jaxvr.sampling.generator import Stream, draw_uniforms
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import jobs, preparation
from jaxvr.sources.boundary_terms import attached
from jaxvr.sources.independent import boundary_sum
from jaxvr.sources.independent.plan import describe
from jaxvr.stats import tails
from jaxvr.stats.layout import Controlled, OutputLayout, Weighted, to_rows
from jaxvr.stats.result import Estimate, flagged
from jaxvr.tracing.programs import Traced, uniforms_spec

_INSIDE = Domain("strictly between 0 and 1", lambda q: (q > 0) & (q < 1))
_PILOT = 2**14  # values that are held and sorted, to start from and to find ties in


def _opened(output: Any) -> tuple[Array, Any, OutputLayout, Any]:
    """A model's unweighted values as a vector, its log weight, their layout, and how to wrap others alike."""
    inner = output.value if isinstance(output, Controlled) else output
    weighted = isinstance(inner, Weighted)
    values, _, layout = to_rows(inner.value if weighted else inner)
    if any(layout.complex):
        raise TypeError("Complex numbers have no order, and so no quantiles. Return their parts or their modulus.")

    def wrap(new: Any) -> Any:
        new = inner._replace(value=new) if weighted else new
        return output._replace(value=new) if isinstance(output, Controlled) else new

    return values, inner.log_weight if weighted else 0.0, layout, wrap


class _Indicators(NamedTuple):
    """Whether each value lies past each of its ``marks``, shape (q, p, marks), toward the nearer tail."""

    model: Traced
    marks: Array
    upper: Array

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        values, _, _, wrap = _opened(self.model(u))
        past = (values[:, None] > self.marks) == self.upper[:, None, None]
        return to_rows(wrap(jnp.where(jnp.isnan(values)[:, None], jnp.nan, past.astype(float_dtype()))), weights=True)


class _Excess(NamedTuple):
    model: Traced
    start: Array
    q: Array

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        values, _, _, wrap = _opened(self.model(u))
        return to_rows(wrap(jnp.maximum(values - self.start, 0) / (1 - self.q[:, None])), weights=True)


class _Ties(NamedTuple):
    """Whether each value is x, and the value where it is. Weights only weigh, and their derivative is left out."""

    model: Traced
    x: Array

    def rows(self, u: Array) -> tuple[Array, Array, OutputLayout]:
        values, log_weight, _, _ = _opened(self.model(u))
        tied = abs(tree_stop_gradient(values) - self.x) <= sensitivity.TIE * np.finfo(float_dtype()).eps * abs(self.x)
        weight = tied * jnp.exp(tree_stop_gradient(log_weight))
        return to_rows((weight, weight * jnp.where(tied, values, 0)))


class _Problem:
    def __init__(self, key: Any, model: Any, q: Any, n: Any, dim: Any, sampler: Sampler, args: Any, mesh: Any):
        self.key, (self.model, self.dim) = checks.key_words(key), preparation.traced("model", model, args, dim)
        self.n, self.sampler, self.mesh = checks.count("n", n), sampler, mesh
        # The short runs must still see some hundreds of values in the tail.
        rarest = 0.0 if checks.is_traced(q) else float(np.min(np.minimum(q, 1 - np.asarray(q)), initial=1))
        # Each mark costs time. In a long run they lie so close that the curve is straight, and fewer will do.
        self.last_pairs = 2 if self.n * min(rarest, 2**-6) >= 2**20 else crossing.PAIRS
        with library_settings():
            self.shape, self.q = np.shape(q), jnp.ravel(checked("q", q, _INSIDE))
            self.short = int(min(self.n, max(self.n / 16, 2**16, 400 / max(rarest, 1 / self.n))))
            layouts = []
            jax.eval_shape(lambda model, u: layouts.append(_opened(model(u))[2]), self.model, uniforms_spec(self.dim))
            shapes = tuple(self.shape + shape for shape in layouts[0].shapes)
            self.values, self.layout = layouts[0], dataclasses.replace(layouts[0], shapes=shapes, derived=True)

    def run(self, rows: Any, n: int) -> Estimate:
        return jobs.run(*preparation.prepare(self.key, rows, self.dim, n, self.sampler, mesh=self.mesh))

    def differentiable(self, key: Array, rows: Any) -> Estimate:
        run: dict[str, Any] = {"dim": self.dim, "n": self.n, "sampler": self.sampler, "mesh": self.mesh}
        return attached(
            jobs.run(*preparation.prepare(key, rows, **run)), None, boundary_sum.finder(True, **run), (key, rows)
        )

    def moving(self, x: Array, smooth: bool) -> Array:
        """The quantiles with their derivative; or, if not ``smooth``, with that of atoms alone."""
        bare: Any = copy.copy(self)  # a derivative rule must hold on to no tracer
        bare.key = bare.model = bare.q = None

        def below(key: Array, model: Traced, x: Array, q: Array) -> Array:
            upper = q > 0.5
            tails = bare.differentiable(key, _Indicators(model, x[..., None], upper)).mean[..., 0]
            return jnp.where(upper[:, None], -tails, tails)

        def ties(key: Array, model: Traced, x: Array, q: Array) -> Any:
            return jobs.run(
                *preparation.prepare(key, _Ties(model, x), bare.dim, bare.n, bare.sampler, mesh=bare.mesh)
            ).mean

        return sensitivity.moving(
            x, sensitivity.Measures(below if smooth else None, ties, self.n), self.key, self.model, self.q
        )

    def measure(self, marks: Array, n: int) -> tuple[Estimate, crossing.Curve]:
        result = self.run(_Indicators(tree_stop_gradient(self.model), marks, self.q > 0.5), n)
        return result, crossing.curve(marks, tree_stop_gradient(self.q), result.mean, result.stderr)

    def search(self) -> tuple[Array, Array, Estimate, crossing.Curve]:
        """Marks close around the quantiles, the pilot's least gap, and the last short run."""
        load = Cost(describe(preparation.TracedModel(self.model), uniforms_spec(self.dim))[1])
        values, weights = map_lanes(
            _piloted, (self.key, tree_stop_gradient(self.model)), min(self.n, _PILOT), load, self.dim
        )
        pilot = crossing.Pilot.of(values.T, weights)
        marks = crossing.first_marks(pilot, tree_stop_gradient(self.q))
        for pairs in (crossing.PAIRS, crossing.PAIRS, self.last_pairs):
            result, curve = self.measure(marks, self.short)
            marks = crossing.closer_marks(pairs, pilot, curve)
        return marks, pilot.gap, result, curve

    def shaped(self, x: Any) -> Any:
        """From shape (q, p, ...) to the value's pytree, with q's shape in front of each leaf."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), self.values.unflatten(x))

    def finished(self, run: Estimate, flags: dict[str, Any], **fields: Any) -> Estimate:
        ess = None if run.ess is None else jnp.full(fields["mean"].shape, run.ess.ravel()[0])
        fields = {"_unseen": 0 * tree_stop_gradient(fields["mean"]), "ess": ess, **fields}
        shaped: dict[str, Any] = {name: None if x is None else self.shaped(x) for name, x in fields.items()}
        bare = dataclasses.replace(run, _problems={}, _layout=self.layout, alpha=None, **shaped)
        return flagged(bare, {name: jnp.any(flag) for name, flag in flags.items()})


def _piloted(backend: Backend, inputs: tuple[Array, Traced], number: Array, dim: int) -> tuple[Array, Array]:
    """The values at one point of the pilot, and its weight."""
    key, model = inputs
    u = draw_uniforms(key, Stream.PROBE, dim, (np.uint32(0), number.astype(jnp.uint32)), backend.keep)
    values, log_weight, _, _ = _opened(model(u))
    return values, jnp.exp(log_weight)


def quantile(
    key: Array,
    model: Any,
    q: Any,
    *,
    n: float,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    args: tuple[Any, ...] = (),
    mesh: jax.sharding.Mesh | None = None,
) -> Estimate:
    """Estimate the least x with P[model(u, *args) ≤ x] ≥ q, for each output and each entry of ``q``.

    Each leaf of the result has q's shape in front of its own. Controls and the weights of a ``Weighted`` act
    on the probability. Memory does not grow with n; finding the place takes up to three more runs of a part
    of the points. ``variance_reduction`` is that of the probability. The quantile has its true derivative.
    """
    problem = _Problem(key, model, q, n, dim, sampler, args, mesh)
    with library_settings():
        marks, gap, run, curve = problem.search()
        run, curve = (run, curve) if problem.short == problem.n else problem.measure(marks, problem.n)
        found = crossing.read(curve, gap, run.df, run.variance_reduction, run._problems)
        flags = {name: run._problems[name] for name in ("not finite", "too few groups", "wrong mean")}
        x, few = problem.moving(found.x, smooth=True), found.unsure & ~flags["not finite"].any()
        fields = {"stderr": found.stderr, "variance_reduction": found.gain, "_skew": 0 * found.x}
        result = problem.finished(
            run, flags | {"extreme": few}, mean=x, _rounding=np.finfo(float_dtype()).eps * abs(found.x), **fields
        )
        more = 2 * tails.ENOUGH_EVENTS / (problem.n * jnp.minimum(problem.q, 1 - problem.q).min())
        return dataclasses.replace(result, _more=jnp.maximum(more, 4))


def shortfall(
    key: Array,
    model: Any,
    q: Any,
    *,
    n: float,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    args: tuple[Any, ...] = (),
    mesh: jax.sharding.Mesh | None = None,
) -> Estimate:
    """Estimate the mean of the highest 1 − q of the outcomes: x + E[(Y − x)⁺]/(1 − q), with x the q-quantile.

    An error in x is of second order here (Rockafellar and Uryasev 2000), so the gradient in ``args`` is
    the true one. For the lowest outcomes, negate the model. The arguments are those of ``quantile``.
    """
    problem = _Problem(key, model, q, n, dim, sampler, args, mesh)
    with library_settings():
        _, gap, short, curve = problem.search()
        found = lax.stop_gradient(crossing.read(curve, gap, short.df, short.variance_reduction, short._problems))
        x = problem.moving(found.x, smooth=False)
        run = problem.differentiable(problem.key, _Excess(problem.model, x, problem.q))
        flags = run._problems | {"extreme": found.unsure & ~run._problems["not finite"].any()}
        fields = {name: getattr(run, name) for name in ("stderr", "variance_reduction", "_skew")}
        rounding = run._rounding + np.finfo(float_dtype()).eps * abs(found.x)
        return problem.finished(run, flags, mean=x + run.mean, _rounding=rounding, **fields)
