"""Independent groups of points: the source for a simulation that ends."""

import dataclasses

from jax import Array
from jax.sharding import Mesh

from jaxvr import checks
from jaxvr.arrays import library_settings
from jaxvr.lanes.devices import Devices
from jaxvr.sampling import addressing
from jaxvr.sampling.samplers import CRUDE, Sampler
from jaxvr.sources import boundary_terms, preparation
from jaxvr.sources.execution import jobs
from jaxvr.sources.execution.progress import ProgressBar
from jaxvr.sources.independent.boundary_sum import PointsFinder
from jaxvr.sources.independent.plan import Operands, Plan
from jaxvr.sources.recorders import Recorder, describe, has_callback, mean_errors_of
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import alpha_mode
from jaxvr.tracing.programs import uniforms_spec
from jaxvr.types import Alpha


@dataclasses.dataclass(frozen=True)
class IndependentPoints:
    """n points from a sampler, rounded up to whole groups.

    A recorder reads ``copies`` independent points of ``dim`` uniforms at a time.
    """

    key: Array
    dim: int
    n: int
    sampler: Sampler = CRUDE
    mesh: Mesh | None = None
    copies: int = 1
    progress: bool | ProgressBar | None = False

    @property
    def evaluations(self) -> int:
        groups, k = addressing.random_groups_for(self.sampler, self.dim, self.n)
        return groups * k

    def measure(
        self, recorder: Recorder, *, alpha: Alpha = "regression", joint: bool = False, jumps: bool = False
    ) -> Readout:
        """The means of the recorder's rows.

        Args:
            recorder: what to record at each point.
            alpha: how the coefficients of its controls are found.
            joint: whether to keep the products of all rows, which a function of the means needs.
            jumps: whether the means' derivatives are to include the boundary terms of discontinuities.
        """
        checks.switch("jumps", jumps)
        readout = jobs.run_job(*self.job(recorder, alpha=alpha, joint=joint), self.progress)
        return self.with_boundary_terms(readout, recorder) if jumps else readout

    def with_boundary_terms(self, readout: Readout, recorder: Recorder, *evaluations_made: Array) -> Readout:
        """The readout, whose derivative has the boundary terms too. A run that stopped early says where."""
        operands = (self.key, recorder, *evaluations_made)
        finder = PointsFinder(self.dim, self.n, self.sampler, self.mesh, self.copies)
        return boundary_terms.with_boundary_terms(readout, finder, operands)

    def job(self, recorder: Recorder, *, alpha: Alpha = "regression", joint: bool = False) -> tuple[Plan, Operands]:
        """What ``measure`` runs."""
        folds, fixed_alpha = alpha_mode(alpha)
        groups, k = addressing.random_groups_for(self.sampler, self.dim, self.n)
        with library_settings():
            layout, footprint = describe(recorder, uniforms_spec(self.dim * self.copies))
            table = None if fixed_alpha is None else layout.fixed_alpha(fixed_alpha)
        plan = Plan(
            dim=self.dim * self.copies,
            groups=groups,
            k=k,
            nets=addressing.traits_of(self.sampler).nets is not None,
            layout=dataclasses.replace(layout, joint=joint),
            footprint=footprint,
            folds=folds if layout.q else 1,
            devices=Devices(self.mesh),
            expensive=has_callback(recorder),
        )
        points = preparation.point_source(self.key, self.sampler, self.dim, self.copies)
        return plan, Operands(points, recorder, table, mean_errors_of(recorder, layout.q))
