import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvr.lanes.backends.llvm.compiler import compile_kernel
from jaxvr.lanes.backends.llvm.runtime import ffi

TABLE = np.arange(50, dtype=np.float32)


def kernel_of(function, *inputs):
    return compile_kernel(jax.make_jaxpr(function)(*np.int32([0, 0, 0]), *inputs))


def test_a_program_gets_what_a_direct_call_gets(key):
    def lane(row, j, first, scale, key):
        return scale[row] * jnp.asarray(TABLE)[j % 50], jax.random.bits(jax.random.fold_in(key, j)), j > 7

    scale = np.float32([1, 2, 3])
    kernel = kernel_of(lane, scale, key)
    launch = ffi.Launch.of(kernel, (3, 1001))
    actual = jax.jit(lambda *inputs: launch.call(kernel, inputs))(scale, key)
    lanes = jax.vmap(jax.vmap(lane, (None, 0, None, None, None)), (0, None, None, None, None))
    for a, b in zip(actual, lanes(jnp.arange(3), jnp.arange(1001), 0, jnp.asarray(scale), key), strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_kernel_lives_just_as_long_as_a_program_that_calls_it():
    def compiled():
        kernel = kernel_of(lambda row, j, first, x: x * j + 17, np.float32(0))
        launch = ffi.Launch.of(kernel, (1, 100))
        return jax.jit(lambda x: launch.call(kernel, [x])[0]).lower(np.float32(0)).compile(), weakref.ref(kernel)

    program, kernel = compiled()
    gc.collect()
    ffi.release_unused_launches()
    assert kernel() is not None
    assert program(np.float32(2))[0, 99] == 215
    del program
    gc.collect()
    ffi.release_unused_launches()
    gc.collect()
    assert kernel() is None


def test_a_stopped_launch_fails_rather_than_give_half_a_result(request):
    kernel = kernel_of(lambda row, j, first, x: x + j, np.float32(0))
    launches = [ffi.Launch.of(kernel, (1, 100), stoppable) for stoppable in (False, True)]
    other, stoppable = (jax.jit(lambda x, launch=launch: launch.call(kernel, [x])[0]) for launch in launches)
    request.addfinalizer(lambda: setattr(ffi.STOP, "value", 0))
    ffi.STOP.value = 1
    assert other(np.float32(1))[0, 99] == 100
    with pytest.raises(Exception, match="has been stopped"):
        stoppable(np.float32(1)).block_until_ready()
