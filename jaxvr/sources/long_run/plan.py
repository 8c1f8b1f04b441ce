"""The static part of a long run."""

import dataclasses

from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Cost
from jaxvr.lanes.devices import Devices
from jaxvr.stats.records.layout import OutputLayout

MAX_STEPS = 2**30
_FORWARD_PARAMETERS = 8  # with more, reverse mode from checkpoints is cheaper than forward mode


@dataclasses.dataclass(frozen=True)
class RunPlan:
    """``groups`` × ``k`` replications, each of ``steps`` steps; in continuous time, of at most so many."""

    dim: int
    groups: int
    k: int
    steps: int
    layout: OutputLayout
    footprint: Footprint
    folds: int
    devices: Devices

    @property
    def replications(self) -> int:
        return self.groups * self.k

    @property
    def cost(self) -> Cost:
        return Cost(self.footprint, self.steps, forward=_FORWARD_PARAMETERS)

    def lanes(self, groups: int) -> int:
        """How many lanes so many groups take. The two members of a pair share one."""
        return groups if self.k == 2 else groups * self.k
