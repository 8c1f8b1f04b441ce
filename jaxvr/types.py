"""Names for the kinds of value that every layer passes around."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

# The statistics run on NumPy arrays in a plain call on a CPU, and on JAX arrays elsewhere. See ``arrays.xp``.
NDArray: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = NDArray | np.number | int | float
ArrayLike: TypeAlias = Scalar | Sequence[float]
Index: TypeAlias = jax.Array | int
Flag: TypeAlias = NDArray | np.bool_ | bool

# A number, a NumPy array or a JAX array, in arithmetic whose result is of the kind of its operands. mypy cannot follow
# a union through that, so the helpers of ``numerics`` use this.
Numeric: TypeAlias = Any

# Containers of arrays whose structure the user chooses, which Python's types cannot describe.
PyTree: TypeAlias = Any

# The further arguments of a model or a step.
Arguments: TypeAlias = tuple[PyTree, ...]
# ``"regression"``, ``"crossfit"``, or fixed coefficients for the controls.
Alpha: TypeAlias = str | PyTree

# ``model(u, *args)``, from a vector of uniforms to a pytree, a ``Controlled`` or a ``Weighted``.
Model: TypeAlias = Callable[..., PyTree]
# ``step(state, u, *args)``, which gives the next state and an observation.
StepFunction: TypeAlias = Callable[..., tuple[PyTree, PyTree]]
# A function of a model's means, which have the structure of its value.
StatisticFunction: TypeAlias = Callable[[PyTree], PyTree]
