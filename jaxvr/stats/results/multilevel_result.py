"""``Multilevel``: an ``Estimate`` that also holds its levels."""

import dataclasses

import jax

from jaxvr import checks
from jaxvr.arrays import to_host
from jaxvr.stats.readout import Readout
from jaxvr.stats.results.result import Estimate, flatten_outputs, on_device, to_estimate
from jaxvr.types import NDArray, PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Multilevel(Estimate):
    """What ``multilevel`` gives: an ``Estimate`` that prints a table of its levels.

    Attributes:
        bias: the discretisation bias that the interval allows for, with the structure of ``mean``.
        levels: the ``Estimate`` of the coarsest simulation, and then that of each correction.

    Example:
        >>> import jax, jaxvr as vr
        >>> level = lambda l: vr.from_normals(lambda z: (1 + z[0]) / 4**l, dim=1)
        >>> est = vr.multilevel(jax.random.key(0), level, atol=0.05)
        >>> isinstance(est, vr.Multilevel), len(est.levels) >= 3, bool(est.bias < 0.05)
        (True, True, True)
    """

    bias: PyTree = None
    levels: tuple[Estimate, ...] = ()

    def __repr__(self) -> str:
        if checks.is_traced(self):
            return super().__repr__()
        which = "  of the first output" if self._layout.p > 1 else ""
        lines = [f"{'level':>5}{'evaluations':>15}{'mean':>12}{'variance':>12}{which}"]
        for number, level in enumerate(to_host(self.levels)):
            mean = flatten_outputs(level.mean)[0]
            variance = flatten_outputs(level.stderr)[0] ** 2 * level.n
            lines.append(f"{number:5}{level.n:15,}{mean:12.4g}{variance:12.3g}")
        lines.append(f"The interval allows for a bias of {flatten_outputs(to_host(self.bias))[0]:.2g}")
        return "\n".join([*lines, super().__repr__()])


def to_multilevel(total: Readout, bias: NDArray, levels: tuple[Estimate, ...]) -> Multilevel:
    """As ``to_estimate``, for readouts on the host."""
    return on_device(Multilevel(**vars(to_estimate(total)), bias=total.layout.unflatten(bias), levels=levels))
