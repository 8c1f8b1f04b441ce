"""What ``tune`` minimises, written so that its gradient is right for a likelihood ratio too."""

import dataclasses
from typing import NamedTuple

from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxvr.lanes.settings import Settings
from jaxvr.sources.execution import jobs
from jaxvr.sources.independent.plan import Operands, Plan
from jaxvr.sources.recorders import Recorder
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.outputs import Controlled, Weighted
from jaxvr.stats.records.rows import Rows, to_rows
from jaxvr.stats.sums import moments
from jaxvr.tracing.programs import Traced
from jaxvr.types import PyTree


class FamilyMember(NamedTuple):
    """A recorder of the family at given parameters."""

    family: Traced  # of the tuned arrays and u
    arrays: list[Array]

    def at(self, theta: Array) -> "FamilyMember":
        """Return the member whose parameters, as one flat vector, are ``theta``."""
        return FamilyMember(self.family, ravel_pytree(self.arrays)[1](theta))

    def rows(self, u: Array) -> Rows:
        output = self.family(self.arrays, u)
        if isinstance(output, Controlled):
            return to_rows(output._replace(value=_with_score_gradient(output.value)))
        return to_rows(_with_score_gradient(output))


def _with_score_gradient(value: PyTree) -> PyTree:
    """Give a ``Weighted`` the derivative under which its square has the gradient of the second moment.

    With samples from the tuned density, the second moment E[f²w²] has the gradient E[f²w²·∂log w], where the sample is
    held fixed. That is half of what differentiating the square gives, and it needs no derivative of f.
    """
    if not isinstance(value, Weighted):
        return value
    return Weighted(lax.stop_gradient(value.value), (value.log_weight + lax.stop_gradient(value.log_weight)) / 2)


def measure(plan: Plan, settings: Settings, operands: Operands, key: Array, recorder: Recorder) -> Readout:
    """Run a prepared job with another key and recorder."""
    with settings.applied():
        return jobs.run_job(plan, Operands(dataclasses.replace(operands.points, key=key), recorder))


def evaluate_loss(
    plan: Plan, settings: Settings, operands: Operands, member: FamilyMember, key: Array
) -> tuple[Array, Array]:
    """Return what is to be minimised, and n × the estimator's variance. Both are sums over the outputs."""
    readout = measure(plan, settings, operands, key, member)
    variance = (readout.stderr**2).sum() * float(readout.n)
    layout = plan.layout
    if not layout.weighted:
        return variance, variance
    _, _, spreads = moments.column_means(readout.evidence.moments)
    second_moment = (readout.mean**2 + spreads[layout.value_rows] ** 2).sum()
    return second_moment, variance
