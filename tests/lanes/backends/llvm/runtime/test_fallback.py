"""Whatever a platform lacks, an estimate is still right, and insisting on the native back end names the cause."""

import functools

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.lanes.backends.llvm import native_sum
from jaxvr.lanes.backends.llvm.runtime import ffi, handler, machine, threads
from tests.support import assert_near


@pytest.fixture
def new_process(monkeypatch, request):
    """The native back end as it is before its first use. XLA keeps a handler for good, so this one gets a new name."""
    monkeypatch.setattr(ffi, "_TARGET", f"jaxvr_kernel_{request.node.name}")
    for module, name in [(ffi, "_register_handler"), (machine, "_start_engine"), (native_sum, "cached_kernel")]:
        monkeypatch.setattr(module, name, functools.cache(getattr(module, name).__wrapped__))


def hide_c_functions(monkeypatch, *names):
    find = llvm.address_of_symbol
    monkeypatch.setattr(llvm, "address_of_symbol", lambda name: None if name in names else find(name))


def fail_with(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def scaled_mean(scale):
    return vr.estimate(jax.random.key(0), lambda u, a: a * u[0], dim=1, n=4096, args=(scale,))


def compile_afresh(function, *arguments):
    """The compiled program, and whether it calls a kernel."""
    lowered = jax.jit(lambda *arguments: function(*arguments)).lower(*arguments)
    return lowered.compile(), "jaxvr_kernel" in lowered.as_text()


def test_a_program_is_native_with_no_function_to_wait_with(key, new_process, monkeypatch):
    hide_c_functions(monkeypatch, "sched_yield", "SwitchToThread", "usleep")
    monkeypatch.setattr(threads, "cores", lambda: 4)

    def run(steps):
        def model(u):  # the lanes are long, so that a thread has to wait for another
            return jax.lax.fori_loop(0, steps, lambda _, x: 1 - x, u[0])

        return vr.estimate(key, model, dim=1, n=1024)

    program, is_native = compile_afresh(run, 10**5)
    assert is_native
    assert_near(program(10**5), 0.5)


@pytest.mark.parametrize(
    ("owner", "name", "replacement", "cause"),
    [
        (handler, "_API_VERSION", (99, 0), "refuses its handler.*version"),
        (jax.ffi, "register_ffi_type", fail_with(TypeError("other arguments")), "other arguments"),
    ],
    ids=["version", "interface"],
)
def test_a_refused_handler_leaves_only_plain_calls_native(new_process, monkeypatch, owner, name, replacement, cause):
    monkeypatch.setattr(owner, name, replacement)
    program, is_native = compile_afresh(scaled_mean, 3.0)
    assert not is_native
    assert_near(program(3.0), 1.5)
    with vr.backend("native"):
        assert_near(scaled_mean(3.0), 1.5)
        with pytest.raises(NotImplementedError, match=cause):
            compile_afresh(scaled_mean, 3.0)


@pytest.mark.parametrize(
    ("owner", "name", "replacement", "cause"),
    [
        (llvm, "check_jit_execution", fail_with(OSError("no executable memory")), "no executable memory"),
        (llvm, "create_mcjit_compiler", fail_with(RuntimeError("no engine")), "no engine"),
        (machine, "_SIGNATURE", "syntax of another version", "LLVM fails"),
    ],
    ids=["memory", "engine", "syntax"],
)
def test_a_failure_of_llvm_falls_back(new_process, monkeypatch, owner, name, replacement, cause):
    monkeypatch.setattr(owner, name, replacement)
    assert_near(scaled_mean(3.0), 1.5)
    assert "jaxvr_kernel" not in jax.jit(lambda scale: scaled_mean(scale)).lower(3.0).as_text()
    with vr.backend("native"), pytest.raises(NotImplementedError, match=cause):
        scaled_mean(3.0)


@pytest.mark.parametrize(
    ("c_function", "model", "truth"),
    [("tanf", lambda u: jnp.tan(u[0]), -np.log(np.cos(1))), ("fmodf", lambda u: jnp.fmod(u[0], 0.5), 0.25)],
    ids=["called", "implied"],
)
def test_a_missing_c_function_falls_back(key, new_process, monkeypatch, c_function, model, truth):
    hide_c_functions(monkeypatch, c_function)
    assert_near(vr.estimate(key, model, dim=1, n=4096), truth)
    with vr.backend("native"), pytest.raises(NotImplementedError, match=c_function):
        vr.estimate(key, model, dim=1, n=4096)
