"""The two back ends give one answer, and the native one behaves as a library should."""

import gc
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.lanes.backends.llvm import native_sum
from jaxvr.lanes.backends.llvm.errors import Unsupported
from jaxvr.lanes.backends.llvm.runtime import machine, threads
from jaxvr.lanes.backends.llvm.runtime.kernel import Kernel
from tests.support import assert_near, hit


def several(u):
    z = vr.ppf.normal(u)
    value = {"payoff": jnp.maximum(jnp.exp(0.2 * z).mean() - 1, 0), "path": jnp.cumsum(z)}
    return vr.Controlled(value, jnp.stack([z[0] ** 2, u[1], u[2] * u[0]]), jnp.array([1, 0.5, 0.25]))


def tilted(u):
    z, log_weight = vr.shifted_normal(u, 1.0)
    return vr.Weighted(z.sum() > 3, log_weight)


QUEUE = vr.models.Queue()
RUNS = {
    "pairs": lambda k: vr.estimate(k, several, dim=3, n=50_001, sampler=vr.Antithetic([0, 1]), alpha="crossfit"),
    "reflections": lambda k: vr.estimate(k, tilted, dim=3, n=50_000, sampler=vr.Reflections()),
    "large groups": lambda k: vr.estimate(k, hit, dim=2, n=40_000, sampler=vr.Rotation(999)),
    "few nets": lambda k: vr.estimate(k, several, dim=3, n=2**13, sampler=vr.Sobol(8)),
    "many controls": lambda k: vr.estimate(k, vr.polynomial_controls(hit, degree=5, dim=2), n=20_000),
    "until": lambda k: vr.estimate_until(k, hit, dim=2, max_n=1e9, atol=1e-3, sampler=vr.Antithetic()),
    "replicate": lambda k: vr.replicate(
        k, QUEUE, jax.random.uniform, steps=3001, replications=42, sampler=vr.Antithetic()
    ),
    "timed": lambda k: vr.replicate_timed(
        k, QUEUE.event, 0, dim=2, horizon=500.0, warmup=50.0, replications=30, sampler=vr.LatinHypercube(3)
    ),
}


def summary(est):
    return est.mean, est.stderr, jax.tree.map(np.sqrt, est.variance_reduction), np.float64(est.n), est.ok


@pytest.mark.parametrize("name", RUNS)
def test_both_back_ends_give_one_answer(key, name):
    found = []
    for backend in ("native", "portable"):
        with vr.backend(backend):
            found.append(summary(RUNS[name](key)))
    chex.assert_trees_all_close(*found, rtol=5e-4, atol=2e-6)


@pytest.fixture
def calls(monkeypatch):
    """The grids that kernels are called on."""
    seen, call = [], Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda self, grid, *rest: (seen.append(grid), call(self, grid, *rest))[1])
    return seen


def test_jit_scan_vmap_and_grad_reach_the_native_back_end_directly(key, bits):
    def run(key, scale=2.0, n=2**20):
        return vr.estimate(key, lambda u, s: s * u[0] ** 2, dim=1, n=n, args=(scale,)).mean

    keys = jax.random.split(key)
    plain = np.array([run(k) for k in keys])
    assert plain.dtype == f"float{bits}"
    for whole, wanted in [
        (jax.vmap(run), plain),
        (lambda keys: jax.lax.map(run, keys), plain),
        (lambda keys: run(keys[0], n=100), run(keys[0], n=100)),
        (lambda keys: jax.grad(run, 1)(keys[0], 2.0), plain[0] / 2),
    ]:
        lowered = jax.jit(whole).lower(keys)
        assert "jaxvr_kernel" in lowered.as_text()
        assert "callback" not in lowered.as_text()
        # NumPy and XLA add the slots' sums in different orders.
        np.testing.assert_allclose(lowered.compile()(keys), wanted, rtol=4 * np.finfo(plain.dtype).eps)


def test_an_export_of_a_call_that_would_be_native_has_no_callback(key):
    run = jax.jit(lambda key: vr.estimate(key, hit, dim=2, n=2**20).mean)
    exported = jax.export.export(run, platforms=["cpu", "cuda", "tpu"])(key)
    assert "custom_call" not in exported.mlir_module()
    assert exported.call(key) == pytest.approx(float(run(key)), rel=1e-6)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda u: jnp.linalg.eigvalsh(jnp.outer(u, u))[0], r"`eigh`.*, at .*test_backends.py:\d+"),
        (lambda u: u.astype(jnp.float16).sum() * 3, "float16"),
        (lambda u: (jax.debug.print(""), u[0])[1], "side effects"),
        (lambda u: (u[0] * jnp.arange(2e6)).cumsum().max(), "MB"),
    ],
)
def test_forcing_native_names_what_it_cannot_compile(key, model, words):
    with vr.backend("native"), pytest.raises(NotImplementedError, match=words):
        vr.estimate(key, model, dim=3, n=10)


def test_a_machine_without_llvm_gets_the_portable_back_end(key, monkeypatch, calls):
    def missing():
        raise Unsupported("this processor")

    monkeypatch.setattr(machine, "processor", missing)
    assert_near(vr.estimate(key, lambda u: u[0] ** 7, dim=1, n=1000), 1 / 8)
    assert not calls
    with pytest.raises(ValueError, match="portable"), vr.backend("gpu"):
        pass


def test_a_rare_value_far_from_the_first_blocks_scale_is_summed_rightly(key, backend):
    sizes = np.float32([1e-25, 1e25])
    est = vr.estimate(key, lambda u: sizes * (u[0] < 1e-6), dim=1, n=2**26)
    hits = round(float(est.mean[1]) / 1e25 * 2**26)
    np.testing.assert_allclose(est.stderr, np.float64(sizes) * hits**0.5 / 2**26, rtol=1e-3)


def test_results_do_not_depend_on_the_threads_or_on_who_else_is_running(key, monkeypatch):
    def run(power):
        return summary(vr.estimate(key, lambda u: vr.Controlled(u[0] ** power, u[0], 0.5), dim=1, n=3e6))

    monkeypatch.setattr(threads, "cores", lambda: 7)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, [2, 3, 4, 5] * 2))
    monkeypatch.setattr(threads, "cores", lambda: 1)
    chex.assert_trees_all_equal(together, [run(power) for power in [2, 3, 4, 5] * 2])


def test_a_kernel_is_freed_when_its_cache_lets_go(key, monkeypatch):
    native_sum.cached_kernel.cache_clear()
    gc.collect()
    freed, free = [], machine._free
    monkeypatch.setattr(machine, "_free", lambda engine, context: (free(engine, context), freed.append(engine.closed)))
    vr.estimate(key, lambda u: u[0] ** 11, dim=1, n=10)
    native_sum.cached_kernel.cache_clear()
    gc.collect()
    assert freed == [True]


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_even_a_loop_that_never_ends(key, request):
    def run(limit):
        def model(u, limit):
            return jax.lax.while_loop(lambda x: x < limit, lambda x: jnp.minimum(x + 1, 5), u[0])

        return vr.estimate(key, model, dim=1, n=1e6, args=(limit,))

    before = run(3.0).mean
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    threading.Timer(0.3, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        run(9.0)
    assert run(3.0).mean == before


def test_samplers_of_ones_own_with_traits_or_with_attributes(key, backend):
    class Averaging:
        layers = 2

        def group_size(self, dim):
            return 2

        def point(self, member, shared, own):
            return shared[2:] if member else shared[:2]

    class Stated(Averaging):
        layers, replicates = 1, 3  # ordinary attributes, once there are traits

        def traits(self):
            return vr.Traits(layers=2)

    for sampler in (Averaging(), Stated()):
        points = vr.uniforms(key, dim=4, n=500).reshape(-1, 2)
        est = vr.estimate(key, lambda u: u[0] * u[1], dim=2, n=1000, sampler=sampler)
        assert est.mean == pytest.approx(float(points.prod(1).mean()), rel=1e-5)


def test_a_branch_that_calls_the_host_is_native_until_it_is_taken(key):
    def model(u, limit):
        def slowly():
            return jax.pure_callback(lambda x: np.float32(3) * x, u[0], u[0], vmap_method="expand_dims")

        return jax.lax.fori_loop(0, 2, lambda _, x: x + jax.lax.cond(u[0] > limit, slowly, lambda: u[0]), 0.0)

    def run(limit):
        return vr.estimate(key, model, dim=1, n=4096, args=(limit,))

    with vr.backend("native"):
        for call in (run, jax.jit(run)):
            assert_near(call(1.0), 1)
            assert_near(call(0.5), 2.5)
