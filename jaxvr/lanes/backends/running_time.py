"""Whether machine code or plain ``vmap`` will run a sum sooner on a CPU, estimated from its body's jaxpr.

Machine code wins on most operations, since values stay in registers. XLA wins where it calls a tuned library: on wide
matrix products, LU factorisations, ``top_k`` and copies of long rows. No clock is read, so a program always takes the
same back end, and a key always gives the same bits.

Times are for one lane, in units of one multiply-add of a large matrix product in XLA. The constants were fitted to
float32 models on an x86 core with AVX-512. Near a tie they may err, and there the choice matters least.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxvr.jaxpr import jaxprs, primitives
from jaxvr.jaxpr.control_flow import Scan
from jaxvr.jaxpr.interpreter import Solution
from jaxvr.jaxpr.primitives import Structure
from jaxvr.jaxpr.taint import TaintAnalysis
from jaxvr.lanes.backends import one_lane
from jaxvr.lanes.bodies import LeafBody
from jaxvr.lanes.calls import Call, Shaped
from jaxvr.tracing.shapes import Shapes

_MARGIN = 1.1  # Machine code keeps a tie, since it compiles sooner and Ctrl-C can stop it.
_NARROW = 64  # A model whose arrays all have fewer entries than this is not worth examining.
_WHILE_ITERATIONS = 16  # How often a loop of unknown length is taken to run.
_LONGEST_FLOAT32_SUM = 256  # Machine code adds more terms than this in double precision.


@dataclasses.dataclass(frozen=True)
class RunningTime:
    """The time that each of the two back ends takes."""

    native: float = 0
    portable: float = 0

    def __add__(self, other: "RunningTime") -> "RunningTime":
        return RunningTime(self.native + other.native, self.portable + other.portable)

    def __mul__(self, count: float) -> "RunningTime":
        return RunningTime(count * self.native, count * self.portable)


def portable_is_faster(call: Call, operands: Sequence[Shaped]) -> bool:
    """Whether the portable back end is expected to run a call sooner than the native one."""
    if call.body.load.footprint.widest < _NARROW:
        return False
    positions = tuple(result.position for result in call.results)
    with call.settings.applied():
        time = _time_of_body(call.body, one_lane.input_shapes(call, operands), call.lanewise, positions)
    return time.native > _MARGIN * time.portable


@functools.lru_cache(maxsize=256)
def _time_of_body(body: LeafBody, inputs: Shapes, lanewise: tuple[bool, ...], results: tuple[int, ...]) -> RunningTime:
    jaxpr = one_lane.trace_body(body, inputs).jaxpr
    jaxpr = jaxprs.prune(jaxpr, [position in results for position in range(len(jaxpr.out_avals))])
    return _time_of_jaxpr(TaintAnalysis().solve(jaxpr, [*lanewise, True, True]))


def _time_of_jaxpr(varies: Solution[bool]) -> RunningTime:
    """Add up the equations that vary between lanes. The others are computed once for many lanes."""
    total = RunningTime()
    for eqn in varies.jaxpr.eqns:
        if not any(varies.operands(eqn)):
            continue
        structure = primitives.structure_of(eqn)
        if structure is Structure.FIRST_ORDER:
            total += _RULES.get(primitives.name_of(eqn), _other)(eqn, varies.operands(eqn))
            continue
        repeats = _WHILE_ITERATIONS if structure is Structure.WHILE else 1
        if structure is Structure.SCAN:
            repeats = Scan.of(eqn).length
        for inner in [jaxprs.callee(eqn)] if primitives.is_call(eqn) else jaxprs.inner_jaxprs(eqn):
            total += _time_of_jaxpr(varies.inside(eqn, inner)) * repeats
    return total


def _result_size(eqn: JaxprEqn) -> int:
    return max((math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars), default=0)


def _other(eqn: JaxprEqn, varies: list[bool]) -> RunningTime:
    """An operation with no rule of its own. Those that only rearrange an array are free in both back ends."""
    info = primitives.info_of(eqn)
    if info.moved is not None and not info.elementwise:
        return RunningTime()
    return RunningTime(2, 4) * _result_size(eqn)


def _matrix_product(eqn: JaxprEqn, varies: list[bool]) -> RunningTime:
    (contracted, _), (batch, _) = eqn.params["dimension_numbers"]
    operands = jaxprs.in_avals(eqn)
    (result,) = jaxprs.out_avals(eqn)
    terms = math.prod(operands[0].shape[axis] for axis in contracted)
    batch_size = math.prod(operands[0].shape[axis] for axis in batch)
    # The rows or columns of the operand that varies, or the fewer of them if both do.
    varying_sizes = [operand.size for operand, flag in zip(operands, varies, strict=True) if flag]
    vectors = min(varying_sizes) // max(terms * batch_size, 1)

    # The times are for each multiply-add, and for each entry that XLA must write to memory and lay out.
    if vectors >= 8:
        per_product = RunningTime(4, 1.5) if all(varies) else RunningTime(2.7, 1)
        per_entry = 45
    else:
        per_product = RunningTime(4, 8) if all(varies) else RunningTime(1 if vectors == 1 else 1.4, 1)
        per_entry = 12
    if terms > _LONGEST_FLOAT32_SUM and result.dtype == np.float32:
        per_product = dataclasses.replace(per_product, native=4.5)
    if not jnp.issubdtype(result.dtype, jnp.floating):
        per_product = RunningTime(4, 8)  # XLA has no library for integers.
    return per_product * (terms * result.size) + RunningTime(0, per_entry) * (sum(varying_sizes) + result.size)


def _sorting_network(length: int) -> float:
    """The time for each entry that machine code takes to sort a row."""
    return 7 * math.log2(max(length, 1)) ** 2


def _sort(eqn: JaxprEqn, varies: list[bool]) -> RunningTime:
    keys = jaxprs.in_avals(eqn)[0]
    length = keys.shape[eqn.params["dimension"]]
    return RunningTime(_sorting_network(length), 800 * math.log2(max(length, 1))) * keys.size


def _top_k(eqn: JaxprEqn, varies: list[bool]) -> RunningTime:
    """Machine code sorts each whole row. For float32, XLA keeps a heap of the k largest."""
    (keys,) = jaxprs.in_avals(eqn)
    length = keys.shape[eqn.params.get("axis", -1)]
    ordered = eqn.params["k"] if keys.dtype == np.float32 else length
    rows = keys.size // max(length, 1)
    heap = 400 * ordered * math.log2(max(length, 1))
    return RunningTime(_sorting_network(length), 250) * keys.size + RunningTime(0, heap) * rows


def _lu(eqn: JaxprEqn, varies: list[bool]) -> RunningTime:
    """Machine code swaps rows by masking whole matrices. XLA calls LAPACK for each matrix."""
    *batch, rows, columns = jaxprs.in_avals(eqn)[0].shape
    return RunningTime(55 * rows * columns * min(rows, columns), 15_000 + 300 * rows * columns) * math.prod(batch)


def _read_slices(eqn: JaxprEqn, varies: list[bool]) -> RunningTime:
    """At an index that varies, machine code gathers each entry, and XLA copies each run of adjacent entries."""
    if not any(varies[1:]):
        return RunningTime()
    size = _result_size(eqn)
    run_length = max(eqn.params["slice_sizes"][-1:], default=1)
    native = 30 if run_length <= 64 else 55  # The lanes' long runs no longer fit in the nearest cache together.
    return RunningTime(native, 12 + 100 / max(run_length, 1)) * size


def _scatter(eqn: JaxprEqn, varies: list[bool]) -> RunningTime:
    return RunningTime(100, 500) * jaxprs.in_avals(eqn)[2].size


def _cumulative(eqn: JaxprEqn, varies: list[bool]) -> RunningTime:
    return RunningTime(15, 240) * _result_size(eqn)


def _reduction(eqn: JaxprEqn, varies: list[bool]) -> RunningTime:
    return RunningTime(4, 20) * jaxprs.in_avals(eqn)[0].size


# Each rule takes an equation, and whether each of its operands varies between lanes.
_RULES: dict[str, Callable[[JaxprEqn, list[bool]], RunningTime]] = {
    "dot_general": _matrix_product,
    "sort": _sort,
    "top_k": _top_k,
    "lu": _lu,
    **dict.fromkeys(("gather", "dynamic_slice"), _read_slices),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-max", "scatter-min"), _scatter),
    **dict.fromkeys(primitives.CUMULATIVE_REDUCTIONS, _cumulative),
    **dict.fromkeys(primitives.REDUCTIONS, _reduction),
}
