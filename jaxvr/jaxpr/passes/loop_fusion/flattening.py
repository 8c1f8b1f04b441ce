"""Inlining all calls, and writing some primitives in terms of those that loop fusion follows."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxvr.jaxpr import jaxprs
from jaxvr.jaxpr.interpreter import Evaluator, rule
from jaxvr.jaxpr.jaxprs import Operand
from jaxvr.jaxpr.passes.scalarize.arithmetic import as_batched_matrices

_FEW_SUMS = 4  # The results of a product that is a few weighted sums.
_NARROW = 16  # The side of a matrix that mixes the entries of each step, such as a Cholesky factor.


class _Flattener(Evaluator[None]):
    def checkpoint(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.call(eqn, operands)

    def custom_call(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return self.call(eqn, operands)

    def opaque(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return jaxprs.bind(eqn, operands)

    @rule("stop_gradient", "copy", "name")
    def drop_identity(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return operands

    @rule("split")
    def split_into_slices(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        sizes = list(map(int, eqn.params["sizes"]))
        starts = np.cumsum([0, *sizes[:-1]]).tolist()
        axis = eqn.params["axis"]
        return [lax.slice_in_dim(operands[0], j, j + size, axis=axis) for j, size in zip(starts, sizes, strict=True)]

    @rule("unstack")
    def unstack_into_slices(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        return [lax.index_in_dim(operands[0], j, eqn.params["axis"], keepdims=False) for j in range(len(eqn.outvars))]

    @rule("dot_general")
    def multiply_and_sum(self, eqn: JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        """Write out a thin product. A thick one is left to the device's matrix units."""
        left, right = jaxprs.in_avals(eqn)
        (result,) = jaxprs.out_avals(eqn)
        if not left.dtype == right.dtype == result.dtype in (np.float32, np.float64) or not left.size * right.size:
            return None
        (contracted_axes, _), _ = eqn.params["dimension_numbers"]
        length = math.prod(left.shape[axis] for axis in contracted_axes)
        mixes_each_step = length <= _NARROW and min(left.size, right.size) <= length * _NARROW
        if result.size > _FEW_SUMS and not mixes_each_step:
            return None
        rows, columns = (as_batched_matrices(eqn, jnp.asarray(x), side) for side, x in enumerate(operands))
        return [lax.reduce_sum(rows[:, :, None] * columns[:, None], [3]).reshape(result.shape)]


def flatten(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Return the same program with no calls, in its loops and branches too."""
    return _Flattener(None).trace(closed)
