"""What shows only in a process of its own: signals, threads, caches on disk, and the memory that code takes."""

import os
import subprocess
import sys
import textwrap

import pytest

PRELUDE = """
import gc, os, signal, threading, time
import jax, jax.numpy as jnp, numpy as np
import jaxvr as vr
key = jax.random.key(0)
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals, affinity or /proc")


def printed(code, before="", **environment):
    script = before + PRELUDE + textwrap.dedent(code)
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout.split()


@on_linux
@pytest.mark.long
def test_ctrl_c_stops_every_kind_of_call_and_a_second_does_no_harm():
    """Each would run for days, so that it ends at all is the test."""
    code = """
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def model(u, rounds, table):
            def inner(_, x):
                return jax.lax.fori_loop(0, 900, lambda _, y: (y + table[(y * 1e6).astype(int)] + u[0]) % 1, x)

            return jax.lax.while_loop(lambda c: c[0] < rounds, lambda c: (c[0] + 1, inner(0, c[1])), (0.0, u[0]))[1]

        def mean(rounds):
            return vr.estimate(key, model, dim=1, n=64, args=(rounds, np.full(10**6, 0.1))).mean

        def press_twice():
            for _ in range(2):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                time.sleep(0.002)

        for run in (mean, lambda x: jax.vmap(mean)(jnp.full(2, x))[0], lambda x: jax.value_and_grad(mean)(x)[0]):
            before, pressing, stopped = float(run(2.0)), threading.Timer(1, press_twice), False
            pressing.start()
            try:
                try:
                    jax.block_until_ready(run(1e30))
                finally:
                    pressing.join()
            except KeyboardInterrupt:
                stopped = True
                pressing.join()
            gc.collect()
            print(stopped and run(2.0) == before)
    """
    assert printed(code) == ["True"] * 3


def test_a_thread_that_outlives_the_main_one_still_runs():
    code = """
        run = lambda: print(round(float(vr.estimate(key, lambda u: u[0], dim=1, n=1e6).mean), 2))
        run()
        threading.Thread(target=lambda: (threading.main_thread().join(), run())).start()
    """
    assert printed(code) == ["0.5", "0.5"]


@on_linux
def test_queued_calls_from_many_threads_end_on_one_core():
    code = """
        from concurrent.futures import ThreadPoolExecutor
        make, ones = jax.jit(lambda a: (a @ a).ravel()), jnp.ones((300, 300))
        model = lambda u, table: table[(u[0] * len(table)).astype(int)]
        run = jax.jit(lambda table: vr.estimate(key, model, dim=1, n=2**18, args=(table,)).mean)
        job = lambda _: {float(x) for x in [run(make(ones)) for _ in range(10)]}
        print(*set().union(*ThreadPoolExecutor(4).map(job, range(4))))
    """
    assert printed(code, "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])") == ["300.0"]


@pytest.mark.long
def test_a_second_process_runs_a_program_from_the_persistent_cache(tmp_path):
    code = """
        hits = []
        jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
        for power in map(int, os.environ["POWERS"]):
            lowered = jax.jit(lambda: vr.estimate(key, lambda u: u[0] ** power, dim=1, n=4000).mean).lower()
            hits.clear()
            print("jaxvr_kernel" in lowered.as_text(), lowered.compile()(), any(hits))
    """
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first, second = printed(code, POWERS="23", **cache), printed(code, POWERS="32", **cache)
    assert [float(first[1]), float(first[4])] == pytest.approx([1 / 3, 1 / 4], abs=4 * 0.3 / 4000**0.5)
    assert first == ["True", first[1], "False", "True", first[4], "False"]
    assert second == ["True", first[4], "True", "True", first[1], "True"]


@on_linux
@pytest.mark.long
def test_compiled_code_is_freed_when_its_cache_lets_go():
    """With room for 3 programs in each cache, more models take no more memory maps."""
    code = """
        import functools
        from jaxvr.lanes.backends.llvm import native_sum
        from jaxvr.tracing import compiling
        compiling._jitted = functools.lru_cache(3)(compiling._jitted.__wrapped__)
        native_sum.cached_kernel = functools.lru_cache(3)(native_sum.cached_kernel.__wrapped__)
        maps = []
        for i in range(2, 9):
            mean = lambda s: vr.estimate(key, lambda u: s * ((u[0] * 1e6).astype(int) % i), dim=1, n=256).mean
            jax.vmap(mean)(jnp.ones(2)).block_until_ready()
            with vr.backend("portable"):
                mean(1.0)
            gc.collect()
            maps.append(len(open("/proc/self/maps").readlines()))
        print((maps[-1] - maps[-4]) // 3)
    """
    assert int(printed(code)[0]) < 10  # a program that is kept takes some hundred


@pytest.mark.long
def test_the_gradient_of_a_captured_replicated_value_is_summed_over_the_devices_of_a_shard_map():
    code = """
        mesh = jax.make_mesh((2,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))

        def on_device(x, scale):
            return vr.estimate(key, lambda u: scale * jnp.sin(x[0] * u[0]), dim=1, n=1024, jumps=False).mean[None]

        means = jax.shard_map(on_device, mesh=mesh, in_specs=(jax.P("d"), jax.P()), out_specs=jax.P("d"))
        print(*jax.jit(jax.value_and_grad(lambda scale: means(jnp.array([0.2, 0.5]), scale).sum()))(1.0))
    """
    value, derivative = map(float, printed(code, XLA_FLAGS="--xla_force_host_platform_device_count=2"))
    assert derivative == pytest.approx(value, rel=1e-5)  # The sum is linear in the scale.
