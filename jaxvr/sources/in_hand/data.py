"""Taking in the user's arrays, and working on them at the precision that they came in."""

import dataclasses
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr import checks
from jaxvr.arrays import canonicalize, library_settings, on_host, to_host
from jaxvr.numerics import float_dtype
from jaxvr.stats.analysis import consistency
from jaxvr.stats.readout import Readout
from jaxvr.stats.records.layout import OutputLayout
from jaxvr.tracing import compiling
from jaxvr.types import NDArray, PyTree, Scalar

Data = TypeVar("Data")
Result = TypeVar("Result")


def as_array(data: PyTree, name: str) -> NDArray:
    """A JAX array as it is, and anything else (NumPy, pandas, lists) as a NumPy array of floats."""
    array: NDArray
    if isinstance(data, jax.Array) or checks.is_traced(data):
        array = jnp.asarray(data)
    elif np.ma.is_masked(data):
        raise ValueError(f"`{name}` has masked entries, which would be read as numbers. Remove or fill them.")
    else:
        try:
            array = np.asarray(data)
            if array.dtype.kind in "biuO":
                array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "mMSU":
        raise TypeError(f"`{name}` must hold real numbers or complex ones, got dtype {array.dtype}. Convert it first.")
    return array


def as_runs(series: PyTree, real_only: bool = True, name: str = "series") -> NDArray:
    """One run or several, as an array of shape (replications, steps)."""
    runs = as_array(series, name)
    if real_only and np.iscomplexobj(runs):
        raise TypeError(f"`{name}` must hold real numbers here. Take one part at a time.")
    if runs.ndim not in (1, 2) or runs.size == 0:
        raise ValueError(f"`{name}` must have shape (steps,) or (replications, steps), got {runs.shape}.")
    return runs.reshape(-1, runs.shape[-1])


@library_settings()
def call_at_data_precision(function: Callable[[Data], Result], data: Data) -> Result:
    """``function(data)`` for a JAX function, in double precision on the CPU if ``data`` holds NumPy float64.

    The result then has NumPy leaves, since JAX would round its own arrays at their next use.
    """
    double = any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(data))
    if not double or float_dtype() == np.float64 or checks.is_traced(data):
        return function(data)
    cpu = jax.local_devices(backend="cpu")[0]
    with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(cpu):
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], function(data))


class OutputInHand(Protocol):
    """A pytree of the user's data, with what is known about them."""

    @property
    def observations(self) -> PyTree:
        """The arrays that decide where the analysis runs, and in which precision."""

    def measure(self) -> Readout:
        """The means, by code that takes NumPy and JAX arrays alike."""

    # The rest serves questions about the distribution of the values.

    @property
    def automatic(self) -> bool:
        """Whether ``measure`` chooses a warm-up."""

    @property
    def value_layout(self) -> OutputLayout:
        """The layout of the values, without any controls."""

    def sample_values(self) -> NDArray:
        """All the values, with shape (outputs, count)."""

    def sample_weights(self, warmup: Scalar | None) -> NDArray:
        """What each counts for in ``measure``, after this warm-up. None stands for the longest that it may take."""

    def map_values(self, function: Callable[[NDArray], NDArray]) -> "OutputInHand":
        """The output with other values. The function takes and gives arrays with the outputs along a first axis."""


def measure(output: OutputInHand) -> Readout:
    """The means, with a digest of the data, by which ``merge`` notices data that it is given twice."""
    readout = output.measure()
    moments = readout.evidence.moments
    # A digest covers only the start of an array, and counts can have equal sums by chance. So it takes both.
    digest = consistency.digest(jax.tree.leaves(output.observations)[0].real, moments.table, moments.frame.shift)
    return dataclasses.replace(readout, evidence=readout.evidence._replace(digests=(digest,)))


def analyse(function: Callable[..., Readout], output: OutputInHand, *arrays: NDArray) -> Readout:
    """``function(output, *arrays)``, for a function that takes NumPy and JAX arrays alike.

    Observations in JAX arrays are analysed by a compiled program. Those in NumPy arrays are analysed on the host, with
    nothing to compile, and in double precision if they have it.
    """
    observations = jax.tree.leaves(output.observations)
    if checks.is_traced(output, arrays) or not any(map(on_host, observations)):
        leaves, tree = jax.tree.flatten((output, *arrays))
        return _call_compiled(function, tree, leaves)
    double = float_dtype() == np.float64 or any(x.dtype in (np.float64, np.complex128) for x in observations)
    with jax.enable_x64(double):
        return canonicalize(function(*to_host((output, *arrays))))


@compiling.jitted(2)
def _call_compiled(function: Callable[..., Readout], tree: jax.tree_util.PyTreeDef, leaves: list[PyTree]) -> Readout:
    return function(*tree.unflatten(leaves))
