"""Running one function on the native back end and through XLA."""

import jax
import numpy as np

from jaxvr.lanes.backends.llvm.compiler import compile_kernel


def natively(function, *columns, shared=()):
    """``vmap(function)`` over the columns' rows, each of which a lane looks up by its number."""

    def lane(row, j, first, columns, shared):
        return function(*(column[j] for column in columns), *shared)

    closed, shapes = jax.make_jaxpr(lane, return_shape=True)(*np.int32([0, 0, 0]), columns, shared)
    results = compile_kernel(closed)((1, len(columns[0])), [*columns, *shared])
    return jax.tree.unflatten(jax.tree.structure(shapes), [np.moveaxis(x[..., 0, :], -1, 0) for x in results])


def through_xla(function, *columns, shared=()):
    return jax.tree.map(
        np.asarray, jax.jit(jax.vmap(function, [0] * len(columns) + [None] * len(shared)))(*columns, *shared)
    )


def assert_identical(actual, expected, name=""):
    """Equal in type and value, with NaN equal to NaN and 0 not equal to −0."""
    assert actual.dtype == expected.dtype, name
    np.testing.assert_array_equal(actual, expected, err_msg=name)
    if actual.dtype.kind == "f":
        np.testing.assert_array_equal(
            np.signbit(actual) | np.isnan(actual), np.signbit(expected) | np.isnan(expected), name
        )


def assert_agree(function, *columns, shared=(), rtol=0.0, atol=0.0):
    actual, expected = (run(function, *columns, shared=shared) for run in (natively, through_xla))
    for (path, a), b in zip(jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True):
        if a.dtype.kind == "f" and (rtol or atol):
            np.testing.assert_allclose(a, b, rtol=rtol, atol=atol, err_msg=str(path))
        else:
            assert_identical(a, b, str(path))
