"""The raw output of a simulation given as a step function."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.lanes.calls import Extent
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import balanced_size
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources.long_run.chain import MAX_STEPS, Chain, Lane, Place, Runs, prepare


def trajectories(
    key: Array,
    step: Any,
    init: Any,
    *,
    steps: float,
    replications: float,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    args: tuple[Any, ...] = (),
    init_axis: int | None = None,
    average: bool = False,
) -> Any:
    """The observations that ``replicate`` sees with this key, each of shape (replications, steps, ...).

    ``average=True`` gives their mean over replications, shape (steps, ...), and holds no more than that.
    """
    steps = checks.count("steps", steps, maximum=MAX_STEPS)
    runs, chain = prepare(key, step, init, init_axis, dim, steps, replications, sampler, args)
    lanes = runs.lanes(runs.groups)
    with library_settings():
        found = sum_lanes(_Observations(runs, bool(average)), chain, Extent(lanes, 0 if average else lanes))
        if average:
            return jax.device_put(runs.layout.unflatten(found.summed / (runs.groups * runs.k)))
        z = found.each.reshape(steps, runs.layout.p, runs.k, runs.groups).transpose(3, 2, 0, 1)
        return jax.device_put(runs.layout.unflatten(z.reshape(-1, steps, runs.layout.p)))


@dataclasses.dataclass(frozen=True)
class _Observations:
    """Of shape (steps, p, abreast, lanes); or their sum over the replications, which never holds them all."""

    runs: Runs
    average: bool

    @property
    def load(self) -> Cost:
        runs = self.runs
        return runs.load._replace(products=runs.steps * runs.layout.p if self.average else 0)

    def __call__(self, backend: Backend, chain: Chain, lanes: Array, live: Array) -> Terms:
        runs, layout = self.runs, self.runs.layout
        length = balanced_size(runs.steps, backend.stretch(runs.footprint))
        place = Place(np.int32(0), np.int32(runs.groups), np.int32(runs.groups))

        def stretch(states: Any, first: Array) -> tuple[Any, Array]:
            def one(own: Any) -> Any:
                lane = Lane(backend, chain, place, own[0])
                return lax.scan(lambda state, u: lane.step(state, u)[0], own[1], lane.uniforms(first, length))

            states, z = backend.lanes(one, (lanes, states))
            z = z[:, :, layout.q : layout.q + layout.p].swapaxes(1, 2)
            return states, jnp.where(live, z, 0).sum((2, 3)) if self.average else z

        states = backend.lanes(lambda number: Lane(backend, chain, place, number).start(), lanes)
        z = lax.scan(stretch, states, jnp.arange(0, runs.steps, length, dtype=jnp.int32))[1]
        z = z.reshape(-1, *z.shape[2:])[: runs.steps]
        return Terms(z) if self.average else Terms(each=z)
