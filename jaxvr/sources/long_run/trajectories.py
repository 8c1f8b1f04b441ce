"""The raw output of a simulation that is given as a step function."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import library_settings
from jaxvr.lanes.bodies import Backend, Cost, Terms
from jaxvr.lanes.calls import Extent
from jaxvr.lanes.primitive import sum_lanes
from jaxvr.numerics import balanced_size
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources.long_run.chain import Chain, GroupBlock, ReplicationLane
from jaxvr.sources.long_run.plan import RunPlan
from jaxvr.sources.long_run.source import Replications
from jaxvr.sources.long_run.traced_run import TracedRun
from jaxvr.types import Arguments, PyTree, StepFunction


def trajectories(
    key: Array,
    step: StepFunction,
    init: PyTree,
    *,
    steps: float,
    replications: float,
    dim: int | None = None,
    sampler: Sampler = CRUDE,
    args: Arguments = (),
    init_axis: int | None = None,
    average: bool = False,
) -> PyTree:
    """The observations that ``replicate`` sees with this key, to plot or to analyse by hand.

    Args:
        key: a JAX random key.
        step: ``step(state, u, *args) -> (next state, observation)``, with u of shape (dim,).
        init: the first state, or a function of a key that draws it.
        steps: the length of each replication.
        replications: the number of runs, rounded up to whole groups.
        dim: the uniforms that a step reads. It may be left out when the step has a ``dim`` attribute.
        sampler: how the replications of a group depend on each other, at every step.
        args: further arguments of the step.
        init_axis: 0 if ``init`` has a row for each replication.
        average: give only the mean over the replications, and never hold more than that.

    Returns:
        A pytree like the observation's value, without its controls. Each leaf has shape (replications, steps, ...), or
        with ``average`` shape (steps, ...).

    Example:
        >>> import jax, jaxvr as vr
        >>> def walk(x, u):
        ...     return x + u[0] - 0.5, x
        >>> vr.trajectories(jax.random.key(0), walk, 0.0, dim=1, steps=100, replications=3).shape
        (3, 100)
    """
    run = TracedRun.in_steps(step, init, steps=steps, dim=dim, args=args, init_axis=init_axis)
    plan, chain = Replications.of(key, replications, sampler).prepare(run)
    lanes = plan.lanes(plan.groups)
    with library_settings():
        terms = sum_lanes(_Observations(plan, bool(average)), chain, Extent(lanes, 0 if average else lanes))
        if average:
            values = terms.summed / plan.replications
        else:
            by_group = terms.each.reshape(plan.steps, plan.layout.p, plan.k, plan.groups).transpose(3, 2, 0, 1)
            values = by_group.reshape(plan.replications, plan.steps, plan.layout.p)
        return jax.device_put(plan.layout.unflatten(values))


@dataclasses.dataclass(frozen=True)
class _Observations:
    """A body that gives the values with shape (steps, p, members, lanes), or their sum over the replications."""

    plan: RunPlan
    average: bool

    @property
    def load(self) -> Cost:
        plan = self.plan
        return plan.cost._replace(products=plan.steps * plan.layout.p if self.average else 0)

    def __call__(self, backend: Backend, chain: Chain, lanes: Array, live: Array) -> Terms:
        plan = self.plan
        layout = plan.layout
        length = balanced_size(plan.steps, backend.stretch(plan.footprint))
        block = GroupBlock(np.int32(0), np.int32(plan.groups), np.int32(plan.groups))

        # The lanes go through each stretch together, so that an average never holds more than one stretch of them.
        def stretch(states: PyTree, first: Array) -> tuple[PyTree, Array]:
            def advance_lane(lane_inputs: tuple[Array, PyTree]) -> tuple[PyTree, Array]:
                number, state = lane_inputs
                lane = ReplicationLane(backend, chain, block, number)
                return lax.scan(lambda state, u: lane.step(state, u)[0], state, lane.uniforms(first, length))

            states, rows = backend.lanes(advance_lane, (lanes, states))
            values = rows[:, :, layout.value_rows].swapaxes(1, 2)
            return states, jnp.where(live, values, 0).sum((2, 3)) if self.average else values

        states = backend.lanes(lambda number: ReplicationLane(backend, chain, block, number).start(), lanes)
        _, values = lax.scan(stretch, states, jnp.arange(0, plan.steps, length, dtype=jnp.int32))
        values = values.reshape(-1, *values.shape[2:])[: plan.steps]
        return Terms(values) if self.average else Terms(each=values)
