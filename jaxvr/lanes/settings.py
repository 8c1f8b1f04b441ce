"""The choice of back end, and the other settings under which a sum was asked for."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxvr.arrays import library_settings
from jaxvr.lanes import devices
from jaxvr.numerics import float_dtype

T = TypeVar("T")

_choice = contextvars.ContextVar("backend", default="auto")
_stoppable = contextvars.ContextVar("stoppable", default=False)


@contextlib.contextmanager
def backend(name: str) -> Iterator[None]:
    """Force a back end for the calls that are made or traced inside a ``with`` block.

    Every back end evaluates the same points, so their answers differ only by rounding. A program that ``jax.export``
    writes never holds machine code.

    Args:
        name: ``"portable"`` is plain ``vmap``. ``"native"`` is machine code on the CPU's threads. ``"fused"`` is the
            program that an accelerator gets, on any device. ``"auto"``, the default, chooses by the platform that a
            program is compiled for and by the operations in the model.

    Returns:
        A context manager.

    Raises:
        NotImplementedError: from a call under ``"native"`` whose model cannot be compiled. It names the cause.

    Example:
        >>> import jax, jaxvr as vr
        >>> def mean():
        ...     return vr.estimate(jax.random.key(0), lambda u: u[0] ** 2, dim=1, n=1000).mean
        >>> with vr.backend("portable"):
        ...     by_vmap = mean()
        >>> bool(abs(by_vmap - mean()) < 1e-6)
        True
    """
    if name not in ("auto", "native", "fused", "portable"):
        raise ValueError(f'The back end must be "auto", "native", "fused" or "portable", got {name!r}.')
    with _temporarily(_choice, name), _temporarily(devices.targets_accelerator, name == "fused"):
        yield


@contextlib.contextmanager
def _temporarily(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class Settings(NamedTuple):
    """A sum is differentiated and lowered long after it was asked for, so it takes these settings along.

    Attributes:
        choice: the name that was given to ``backend``.
        x64: whether JAX's default float has 64 bits.
        on_cpu: whether the sum is to run on a CPU.
        stoppable: whether Ctrl-C is to end it.
    """

    choice: str
    x64: bool
    on_cpu: bool
    stoppable: bool

    @classmethod
    def now(cls) -> "Settings":
        return cls(_choice.get(), float_dtype() == np.float64, devices.on_cpu(), _stoppable.get())

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Restore these settings inside a ``with`` block."""
        same_precision = self.x64 == (float_dtype() == np.float64)
        with (
            contextlib.nullcontext() if same_precision else jax.enable_x64(self.x64),
            library_settings(),
            _temporarily(_choice, self.choice),
            _temporarily(_stoppable, self.stoppable),
            _temporarily(devices.targets_accelerator, not self.on_cpu),
        ):
            yield
