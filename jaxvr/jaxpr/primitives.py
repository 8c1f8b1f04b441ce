"""The table of JAX's primitives: how continuous each one is, and what kind of work it does.

A primitive that is not in the table is unknown, and a pass must assume the worst of it.

Entries are listed by name, because many primitives are private or exist in only some versions of JAX. A name stands
for JAX's own primitive object alone: another library's primitive that is also called "sin" is unknown.
"""

import dataclasses
import enum
import functools
import sys

import jax.numpy as jnp
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jax.ref import AbstractRef


class Continuity(enum.IntEnum):
    """How a result depends on the floating-point operands, with all other operands held fixed.

    Rounding error is not counted, and nor are the points where a result is infinite or NaN, which
    ``PrimitiveInfo.singular`` reports. A larger member is worse, so ``max`` combines them.
    """

    SMOOTH = 0
    KINK = 1  # It is continuous, but one of its derivatives is not.
    DISCONTINUOUS = 2
    UNKNOWN = 3


class Structure(enum.Enum):
    """How an equation runs the jaxprs in its parameters."""

    FIRST_ORDER = enum.auto()  # It runs none.
    CALL = enum.auto()  # It runs one on its operands.
    CHECKPOINT = enum.auto()  # The same, and a backward pass runs it again.
    CUSTOM_CALL = enum.auto()  # The same, but it has its own rule for differentiation or batching.
    SCAN = enum.auto()
    WHILE = enum.auto()
    COND = enum.auto()
    OPAQUE = enum.auto()  # It runs them in a way that is not known here, or it uses a mutable reference.


@dataclasses.dataclass(frozen=True)
class PrimitiveInfo:
    """One row of the table.

    Attributes:
        continuity: for real operands, that of each result. The last entry stands for all further results.
        singular: whether it has a pole, or its domain an edge, where the result or its derivative is not finite.
        branch_cut: whether it is discontinuous for complex operands, though it is not for real ones.
        elementwise: whether each entry of the result depends only on the same entry of each operand.
        identity: whether the results have the values of the operands.
        moved: if it only copies entries, the operands that they come from. The others are indices or conditions.
        reduces: if it is a reduction over ``axes``, the binary primitive that combines entries.
        accumulates: if it is a cumulative reduction along ``axis``, the binary primitive that combines entries.
    """

    continuity: tuple[Continuity, ...] = (Continuity.UNKNOWN,)
    singular: bool = False
    branch_cut: bool = False
    elementwise: bool = False
    identity: bool = False
    moved: slice | None = None
    reduces: str | None = None
    accumulates: str | None = None


_UNKNOWN = PrimitiveInfo()
_SMOOTH = PrimitiveInfo((Continuity.SMOOTH,))
_SINGULAR = dataclasses.replace(_SMOOTH, singular=True)
_KINK = PrimitiveInfo((Continuity.KINK,))
_DISCONTINUOUS = PrimitiveInfo((Continuity.DISCONTINUOUS,))
# Complex numbers are ordered lexicographically, so their maximum is discontinuous where the real parts cross.
_EXTREMUM = dataclasses.replace(_KINK, branch_cut=True)


def _rows(names: str, info: PrimitiveInfo) -> dict[str, PrimitiveInfo]:
    return dict.fromkeys(names.split(), info)


def _elementwise(names: str, info: PrimitiveInfo, *, branch_cut: bool = False) -> dict[str, PrimitiveInfo]:
    return _rows(names, dataclasses.replace(info, elementwise=True, branch_cut=branch_cut or info.branch_cut))


def _moving(names: str, operands: slice) -> dict[str, PrimitiveInfo]:
    return _rows(names, dataclasses.replace(_SMOOTH, moved=operands))


TABLE: dict[str, PrimitiveInfo] = {
    # Arithmetic and elementary functions.
    **_elementwise("add add_any sub mul neg square exp exp2 expm1 sin cos sinh cosh tanh logistic", _SMOOTH),
    **_elementwise("fma fmuladd one_minus_square exp2m1 sinpi cospi real imag complex conj", _SMOOTH),
    **_elementwise("div tan tanpi integer_pow", _SINGULAR),
    **_elementwise("atan atanpi asinh", _SMOOTH, branch_cut=True),
    **_elementwise("log log2 log1p log2p1 sqrt rsqrt pow", _SINGULAR, branch_cut=True),
    **_elementwise("asin asinpi acos acospi acosh atanh", _SINGULAR, branch_cut=True),
    **_elementwise("cbrt", dataclasses.replace(_KINK, singular=True), branch_cut=True),
    **_elementwise("abs", _KINK),
    **_elementwise("max min clamp", _EXTREMUM),
    # atan2 has a cut along the negative axis.
    **_elementwise("sign floor ceil round rem atan2 atan2pi is_finite", _DISCONTINUOUS),
    **_elementwise("eq ne lt le gt ge eq_to lt_to le_to", _DISCONTINUOUS),
    # These change a float by rounding alone. ``result_continuity`` treats a conversion to integers apart.
    **_elementwise("convert_element_type reduce_precision nextafter", _SMOOTH),
    # Special functions. lgamma is log |Γ|, so the sign of Γ changes only at its poles.
    **_elementwise("erf erfc", _SMOOTH),
    "polynomial": _SMOOTH,
    **_elementwise("erf_inv lgamma digamma polygamma zeta", _SINGULAR),
    **_elementwise("igamma igammac igamma_grad_a regularized_incomplete_beta", _SINGULAR),
    **_elementwise("bessel_i0e bessel_i1e", _KINK),  # They are scaled by exp(−|x|).
    # Operations on integers, which have no floating-point operand to be discontinuous in.
    **_elementwise("and or xor not clz population_count mulhi", _SMOOTH),
    **_elementwise("shift_left shift_right_arithmetic shift_right_logical", _SMOOTH),
    **_rows("iota iota_2x32_shape empty empty2 platform_index axis_index lu_pivots_to_permutation", _SMOOTH),
    # It is elementwise only between types of one width.
    "bitcast_convert_type": _DISCONTINUOUS,
    # Copies.
    **_rows(
        "copy copy_p name stop_gradient optimization_barrier device_put sharding_constraint reshard random_clone",
        dataclasses.replace(_SMOOTH, identity=True, moved=slice(None)),
    ),
    **_moving("broadcast_in_dim reshape squeeze transpose rev tile slice split unstack", slice(1)),
    **_moving("dynamic_slice gather", slice(1)),
    **_moving("concatenate stack", slice(None)),
    **_moving("dynamic_update_slice pad", slice(2)),
    **_moving("scatter", slice(0, 3, 2)),
    "select_n": dataclasses.replace(_SMOOTH, elementwise=True, moved=slice(1, None)),
    # Reductions.
    "reduce_sum": dataclasses.replace(_SMOOTH, reduces="add"),
    "reduce_prod": dataclasses.replace(_SMOOTH, reduces="mul"),
    "reduce_max": dataclasses.replace(_EXTREMUM, reduces="max"),
    "reduce_min": dataclasses.replace(_EXTREMUM, reduces="min"),
    "reduce_and": dataclasses.replace(_SMOOTH, reduces="and"),
    "reduce_or": dataclasses.replace(_SMOOTH, reduces="or"),
    "reduce_xor": dataclasses.replace(_SMOOTH, reduces="xor"),
    "cumsum": dataclasses.replace(_SMOOTH, accumulates="add"),
    "cumprod": dataclasses.replace(_SMOOTH, accumulates="mul"),
    "cummax": dataclasses.replace(_EXTREMUM, accumulates="max"),
    "cummin": dataclasses.replace(_EXTREMUM, accumulates="min"),
    "cumlogsumexp": dataclasses.replace(_SMOOTH, branch_cut=True),
    **_rows("reduce_window_sum scatter-add scatter-sub scatter-mul", _SMOOTH),
    **_rows("reduce_window_max reduce_window_min scatter-max scatter-min", _EXTREMUM),
    **_rows("argmax argmin select_and_gather_add select_and_scatter_add", _DISCONTINUOUS),
    # The sorted values are continuous, but their indices and whatever is sorted along with them are not.
    **_rows("sort top_k approx_top_k", PrimitiveInfo((Continuity.KINK, Continuity.DISCONTINUOUS), branch_cut=True)),
    # Linear algebra.
    **_rows("dot_general ragged_dot_general conv_general_dilated fft", _SMOOTH),
    **_rows("symmetric_product householder_product ormqr", _SMOOTH),
    **_rows("cholesky cholesky_update triangular_solve tridiagonal_solve", _SINGULAR),
    # These choose pivots, the signs of reflections or an order of eigenvalues. A solve or a determinant that is
    # made from the factors is continuous, but the factors themselves are not.
    **_rows("lu qr geqrf geqp3 hessenberg tridiagonal schur eig", _DISCONTINUOUS),
    # Sorted eigenvalues and singular values have a kink where two meet. The sign of each vector is arbitrary.
    "eigh": PrimitiveInfo((Continuity.DISCONTINUOUS, Continuity.KINK)),
    "svd": PrimitiveInfo((Continuity.KINK, Continuity.DISCONTINUOUS)),
    # Random numbers. For a fixed key, a rejection sampler is discontinuous in its parameter.
    **_rows("random_seed random_split random_fold_in random_wrap random_unwrap random_bits", _SMOOTH),
    **_rows("threefry2x32 threefry4x32 philox2x32 philox4x32 rng_bit_generator", _SMOOTH),
    **_rows("random_gamma random_poisson", _DISCONTINUOUS),
}

ELEMENTWISE = frozenset(name for name, info in TABLE.items() if info.elementwise)
IDENTITIES = frozenset(name for name, info in TABLE.items() if info.identity)
MOVEMENTS = frozenset(name for name, info in TABLE.items() if info.moved is not None)
REDUCTIONS = frozenset(name for name, info in TABLE.items() if info.reduces)
CUMULATIVE_REDUCTIONS = frozenset(name for name, info in TABLE.items() if info.accumulates)
CALLBACKS = frozenset({"pure_callback", "io_callback", "debug_callback", "debug_print"})

_STRUCTURES = {
    **dict.fromkeys(("jit", "call", "closed_call", "core_call", "eval_jaxpr"), Structure.CALL),
    "remat2": Structure.CHECKPOINT,
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"), Structure.CUSTOM_CALL),
    "scan": Structure.SCAN,
    "while": Structure.WHILE,
    "cond": Structure.COND,
}


@functools.lru_cache(maxsize=1)
def _primitives_of_jax(modules_loaded: int) -> frozenset[Primitive]:
    """Collect the primitives that JAX's modules hold. The argument renews the cache when more are imported."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.") and module]
    values = (value for module in modules for value in list(vars(module).values()))
    return frozenset(value for value in values if issubclass(type(value), Primitive))


@functools.lru_cache(maxsize=1024)
def _name_in_jax(primitive: Primitive) -> str:
    return primitive.name if primitive in _primitives_of_jax(len(sys.modules)) else ""


def name_of(eqn: JaxprEqn) -> str:
    """Return the name of the equation's primitive if it is one of JAX's own, and otherwise an empty string."""
    return _name_in_jax(eqn.primitive)


def info_of(eqn: JaxprEqn) -> PrimitiveInfo:
    """Look an equation up in the table. For one that is not there, the row says that nothing is known."""
    name = name_of(eqn)
    if name == "scatter" and eqn.params["update_jaxpr"] is not None:
        return _UNKNOWN  # This is ``x.at[i].apply(f)``, which runs any function.
    if name == "bitcast_convert_type":
        same_width = _shape(eqn.invars[0].aval) == _shape(eqn.outvars[0].aval)
        return dataclasses.replace(TABLE[name], elementwise=same_width)
    return TABLE.get(name, _UNKNOWN)


def structure_of(eqn: JaxprEqn) -> Structure:
    """Say how an equation runs the jaxprs in its parameters."""
    name = name_of(eqn)
    if name == "cond" and eqn.params.get("branches_platforms") is not None:
        return Structure.OPAQUE  # A choice between platforms is made when lowering, and must stay whole.
    if name in _STRUCTURES:
        return _STRUCTURES[name]
    if uses_reference(eqn):
        return Structure.OPAQUE
    # The jaxpr of a known primitive such as scatter-add only restates what its name says.
    if info_of(eqn) is not _UNKNOWN or not any(True for _ in jaxprs_in_params(eqn.params)):
        return Structure.FIRST_ORDER
    return Structure.OPAQUE


def is_call(eqn: JaxprEqn) -> bool:
    """Whether the equation's results are those of one jaxpr on its operands, with or without rules of its own."""
    return structure_of(eqn) in (Structure.CALL, Structure.CHECKPOINT, Structure.CUSTOM_CALL)


def is_control_flow(eqn: JaxprEqn) -> bool:
    """Whether the equation is a loop, or a branch that is chosen at run time."""
    return structure_of(eqn) in (Structure.SCAN, Structure.WHILE, Structure.COND)


def is_callback(eqn: JaxprEqn) -> bool:
    """Whether the equation calls Python on the host."""
    return name_of(eqn) in CALLBACKS or "callback" in eqn.params


def uses_reference(eqn: JaxprEqn) -> bool:
    """Whether an operand is a mutable reference, through which values flow without being named as results."""
    return any(isinstance(operand.aval, AbstractRef) for operand in eqn.invars)


def result_continuity(eqn: JaxprEqn) -> list[Continuity]:
    """Return the continuity of each result, for the types of this equation's operands.

    That of a call, a loop or a branch is unknown here, since it depends on what is inside.
    """
    info = info_of(eqn)
    count = len(eqn.outvars)
    if info is _UNKNOWN:
        return [Continuity.UNKNOWN] * count
    if not any(_has_dtype(operand.aval, jnp.inexact) for operand in eqn.invars):
        return [Continuity.SMOOTH] * count
    if info.branch_cut and any(_has_dtype(operand.aval, jnp.complexfloating) for operand in eqn.invars):
        return [Continuity.DISCONTINUOUS] * count
    if name_of(eqn) == "convert_element_type" and not _has_dtype(eqn.outvars[0].aval, jnp.inexact):
        return [Continuity.DISCONTINUOUS]
    last = len(info.continuity) - 1
    return [info.continuity[min(position, last)] for position in range(count)]


def continuity_of(eqn: JaxprEqn) -> Continuity:
    """Return the worst continuity among an equation's results."""
    return max(result_continuity(eqn), default=Continuity.SMOOTH)


def _has_dtype(aval: AbstractValue, category: type) -> bool:
    return isinstance(aval, ShapedArray) and jnp.issubdtype(aval.dtype, category)


def _shape(aval: AbstractValue) -> tuple[int, ...]:
    return getattr(aval, "shape", ())
