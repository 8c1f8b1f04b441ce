"""How runs are cut into segments."""

import dataclasses

import numpy as np

from jaxvr import checks
from jaxvr.numerics import ceil_div
from jaxvr.sources.warmup import bias
from jaxvr.types import Scalar


def segment_count(automatic: bool, groups: int) -> int:
    """The most segments in a run. A single run needs many, since its standard error comes from them."""
    if groups == 1:
        return 1024
    return 128 if automatic else 64


def is_automatic(warmup: object, unit: str = "a number of steps") -> bool:
    """Whether a public call's ``warmup`` asks for it to be chosen."""
    if isinstance(warmup, str) and warmup != "auto":
        raise ValueError(f'`warmup` must be "auto" or {unit}, got {warmup!r}.')
    return isinstance(warmup, str)


@dataclasses.dataclass(frozen=True)
class SegmentGrid:
    """Segments of ``width`` steps from step ``start`` to step ``steps``. The last may be shorter.

    A *cut* is a number of segments to delete. If the warm-up is ``automatic``, ``start`` is 0 and the cut is chosen
    from the first half. Otherwise ``start`` is the warm-up, and the cut is 0.
    """

    steps: int
    start: int
    width: int
    automatic: bool
    groups: int

    @classmethod
    def of(cls, steps: int, warmup: Scalar | str, groups: int) -> "SegmentGrid":
        """The grid for a public call's ``warmup``, which is checked."""
        automatic = is_automatic(warmup)
        start = 0 if automatic else checks.count("warmup", warmup, minimum=0)
        if start >= steps:
            raise ValueError(
                f"`warmup` is {start:,}, which leaves nothing of {steps:,} steps. The steps include the "
                "warm-up: run longer, or lower `warmup`."
            )
        width = ceil_div(steps - start, segment_count(automatic, groups))
        return cls(steps, start, width, automatic, groups)

    @property
    def edges(self) -> np.ndarray:
        return np.append(np.arange(self.start, self.steps, self.width), self.steps)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def segments(self) -> int:
        return ceil_div(self.steps - self.start, self.width)

    @property
    def max_cut(self) -> int:
        return self.segments // 2 if self.automatic else 0

    @property
    def recorded_cuts(self) -> int:
        """How many cuts keep moments of their own. A single run needs none, since all follows from its curve."""
        return self.max_cut + 1 if self.groups > 1 else 1

    def later_cuts(self) -> np.ndarray:
        """For each cut, the cuts that delete each of ``bias.FRACTIONS`` more: shape (cuts, fractions)."""
        cuts = np.arange(self.max_cut + 1)[:, None]
        further = np.ceil((self.segments - cuts) * np.array(bias.FRACTIONS)).astype(int)
        return np.minimum(cuts + further, self.segments - 1)
