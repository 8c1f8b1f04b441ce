"""A sample of a long run's observations, evenly spaced over the second half of each replication."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr.arrays import tree_stop_gradient
from jaxvr.lanes.bodies import Backend
from jaxvr.lanes.primitive import map_lanes
from jaxvr.numerics import compensated_add, float_dtype
from jaxvr.sources.long_run.chain import Chain, GroupBlock, ReplicationLane
from jaxvr.sources.long_run.plan import RunPlan
from jaxvr.types import NDArray, PyTree


def take_snapshots(plan: RunPlan, chain: Chain, size: int) -> NDArray:
    """The rows of at most ``size`` observations, with shape (rows, count). The replications must be independent.

    In continuous time a snapshot is the rate that holds at its moment, so the sample is weighted by time.
    """
    per_run = max(min(size // plan.groups, plan.steps // 2), 1)
    block = GroupBlock(np.int32(0), np.int32(plan.groups), np.int32(plan.groups))
    inputs = tree_stop_gradient(chain), block
    snapshots = map_lanes(_snapshots_of_lane, inputs, plan.groups, plan.cost, plan.layout.rows, plan.steps, per_run)
    return snapshots.swapaxes(0, 1).reshape(plan.layout.rows, -1)


def _snapshots_of_lane(
    backend: Backend, inputs: tuple[Chain, GroupBlock], lane_number: Array, rows: int, max_steps: int, count: int
) -> Array:
    chain, block = inputs
    lane = ReplicationLane(backend, chain, block, lane_number)
    length = max_steps if chain.times is None else lane.values_of(chain.times.horizon)[0].astype(float_dtype())
    moments = length * (0.5 + (jnp.arange(count, dtype=float_dtype()) + 0.5) / (2 * count))

    def take_step(carry: PyTree) -> PyTree:
        number, clock, state, _ = carry
        (state, observed), _ = lane.step(state, lane.uniforms(number, 1)[0])
        if chain.times is None:
            duration, seen = jnp.ones((), float_dtype()), observed[0]
        else:
            duration, seen = observed.duration[0], observed.rate[0]
        return number + 1, compensated_add(clock[0], clock[1], duration), state, seen

    def run_past(carry: PyTree, moment: Array) -> tuple[PyTree, Array]:
        carry = lax.while_loop(lambda carry: (carry[1][0] <= moment) & (carry[0] < max_steps), take_step, carry)
        return carry, carry[3]

    zero = np.zeros((), float_dtype())
    start = np.int32(0), (zero, zero), lane.start(), np.zeros(rows, float_dtype())
    return lax.scan(run_past, jax.tree.map(jnp.asarray, start), moments)[1]
