"""``jax.jit``, with a bound on the code that is kept.

JAX keeps thousands of programs for each jitted function. Each takes a hundred or more of the memory maps that Linux
allows a process, and past 65,530 of them XLA crashes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxvr.tracing.shapes import Shapes

CAPACITY = 64  # programs in each cache of compiled code


@functools.lru_cache(maxsize=CAPACITY)
def _jitted(function: Callable[..., Any], static: tuple[Any, ...], shapes: Shapes, options: tuple[Any, ...]) -> Any:
    """A function of its own for each program, so that the code goes when the function does."""

    def specialised(*arrays: Any) -> Any:
        return function(*static, *arrays)

    specialised.__name__ = function.__name__.strip("_")
    return jax.jit(specialised, compiler_options=dict(options) or None)


def jit(function: Callable[..., Any], static: int = 0, **options: Any) -> Callable[..., Any]:
    """The function, compiled for its first ``static`` arguments and for the shapes of the rest."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        fixed, arrays = arguments[:static], arguments[static:]
        return _jitted(function, fixed, Shapes.of(arrays), tuple(options.items()))(*arrays)

    return call


def jitted(static: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """``jit`` as a decorator."""
    return functools.partial(jit, static=static)
