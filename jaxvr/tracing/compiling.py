"""``jax.jit``, with a bound on the compiled code that is kept.

JAX keeps thousands of programs for each jitted function. Each takes a hundred or more of the memory maps that Linux
allows a process, and past 65,530 of them XLA crashes.
"""

import functools
from collections.abc import Callable, Hashable

import jax

from jaxvr.tracing.shapes import Shapes
from jaxvr.types import PyTree

CAPACITY = 64  # The number of programs in each cache of compiled code.


@functools.lru_cache(maxsize=CAPACITY)
def _jitted(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    shapes: Shapes,
    compiler_options: tuple[tuple[str, int], ...],
) -> Callable[..., PyTree]:
    """Make a new function for each program, so that JAX frees the code when this cache drops the function."""

    def specialised(*arrays: PyTree) -> PyTree:
        return function(*static, *arrays)

    specialised.__name__ = function.__name__.strip("_")
    return jax.jit(specialised, compiler_options=dict(compiler_options) or None)


def jit(function: Callable[..., PyTree], static: int = 0, **compiler_options: int) -> Callable[..., PyTree]:
    """Compile a function for the values of its first ``static`` arguments, and for the shapes of the rest."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        arrays = arguments[static:]
        return _jitted(function, arguments[:static], Shapes.of(arrays), tuple(compiler_options.items()))(*arrays)

    return call


def jitted(static: int = 0) -> Callable[[Callable[..., PyTree]], Callable[..., PyTree]]:
    """Return ``jit`` as a decorator."""
    return functools.partial(jit, static=static)
