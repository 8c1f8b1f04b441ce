"""Whatever ``jax.vmap`` can run is a model, under any of JAX's settings."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.lanes import devices
from jaxvr.lanes.backends.llvm.runtime.kernel import Kernel
from tests.support import assert_near, disc_with_t, hit


def adaptive_decay(u):
    term, control = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.PIDController(1e-4, 1e-6)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, None, 1.0, args=u[0], stepsize_controller=control).ys[0]


def with_a_reference(u):
    total = jax.new_ref(u[0])
    total[...] += u[0]
    return total[...]


def with_a_callback(u):
    return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), u.dtype), u[0], vmap_method="expand_dims")


def nested(u):
    return vr.estimate(jax.random.key(1), lambda v, x: x + 0 * v[0], dim=1, n=4, args=(u[0],)).mean


def in_bfloat16(u):
    return jnp.cumsum(jnp.ones(600, jnp.bfloat16) + 0 * u.astype(jnp.bfloat16))[-1] + u[0]


# Each model of one uniform, with its mean.
PROGRAMS = {
    "an adaptive solver": (adaptive_decay, 1 - np.exp(-1)),
    "an Equinox check": (lambda u: eqx.error_if(u[0], u[0] > 2, "impossible"), 0.5),
    "a callback": (with_a_callback, 1 / 3),
    "a reference": (with_a_reference, 1.0),
    "bfloat16": (in_bfloat16, 600.5),
    "a small factorisation": (lambda u: jnp.linalg.cholesky(jnp.eye(2) * u[0])[0, 0], 2 / 3),
    "a large factorisation": (lambda u: jnp.linalg.cholesky(jnp.eye(33) * u[0])[0, 0], 2 / 3),
    "another estimate": (nested, 0.5),
}
# The programs that the native back end cannot compile, with the obstacle that it names. It compiles all the others.
NOT_NATIVE = {
    "a callback": "`pure_callback`",
    "a reference": "side effects",
    "bfloat16": "bfloat16",
    "a large factorisation": "`cholesky`",
    "another estimate": "`jaxvr_",
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_program_runs_and_is_native_unless_it_is_listed(key, name, monkeypatch):
    model, truth = PROGRAMS[name]
    kernels_run = []
    run_kernel = Kernel.__call__

    def record_and_run(kernel, *arguments):
        kernels_run.append(kernel)
        return run_kernel(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", record_and_run)
    assert_near(vr.estimate(key, model, dim=1, n=2000), truth)
    if jax.default_backend() != "cpu":
        return
    if name in NOT_NATIVE:
        assert not kernels_run
        with vr.backend("native"), pytest.raises(NotImplementedError, match=NOT_NATIVE[name]):
            vr.estimate(key, model, dim=1, n=2000)
    else:
        assert kernels_run


def test_a_captured_reference_is_read_as_it_is_now_also_under_jit(key):
    level = jax.new_ref(jnp.float32(1))
    run = jax.jit(lambda key: vr.estimate(key, lambda u: level[...] + u[0], dim=1, n=1000))
    assert_near(run(key), 1.5)
    level[...] = 4.0
    assert_near(run(key), 4.5)
    assert_near(vr.estimate(key, lambda u: level[...] + u[0], dim=1, n=1000), 4.5)


def test_a_failed_equinox_check_is_raised(key):
    with pytest.raises(Exception, match="too large"):
        vr.estimate(key, lambda u: eqx.error_if(u[0], u[0] > 0.5, "too large"), dim=1, n=100).mean.block_until_ready()


def test_inside_shard_map_with_loops_and_captured_values(key):
    mesh, spec = jax.make_mesh((1,), ("runs",)), jax.P("runs")

    def each(keys, shifts):
        def looping(u):
            return jax.lax.scan(lambda x, v: (x + v, None), 0.0, u)[0]

        runs = jax.vmap(lambda key: vr.estimate(key, looping, dim=2, n=4000).mean)(keys)
        return runs + vr.estimate(keys[0], lambda u: jax.nn.relu(u[0] + shifts[0]), dim=1, n=4000).mean

    operands = jax.device_put((jax.random.split(key, 2), jnp.full(2, 3.0)), jax.NamedSharding(mesh, spec))
    actual = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=spec, out_specs=spec))(*operands)
    np.testing.assert_allclose(actual, 4.5, atol=4 * np.sqrt(3 / 12 / 4000))


@pytest.mark.long
def test_strict_promotion_and_the_transfer_guard_hold_for_the_users_code_alone(key):
    def step(x, u):
        return vr.models.Queue()(x, u)

    def variates(u):
        ppf = vr.ppf
        return [
            ppf.poisson(u[0], 3.0),
            ppf.logistic(u, np.zeros((2, 2))),
            ppf.triangular(u[0], 0.5),
            ppf.bernoulli(u, 0.5),
        ]

    keys, data = list(jax.random.split(key)), np.random.default_rng(0).normal(size=(400, 2))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        results = [
            vr.merge([vr.estimate(k, disc_with_t, dim=2, n=1000, sampler=vr.LatinHypercube(4)) for k in keys]),
            vr.estimate_until(key, vr.models.AsianOption(control=True), max_n=1e6, atol=0.1, sampler=vr.Sobol()),
            vr.compare(key, vr.models.QuarterDisc(), vr.polynomial_controls(hit, degree=2, dim=2), n=1000),
            vr.estimate(key, variates, dim=2, n=1000),
            vr.replicate(key, step, 0.0, dim=2, steps=5000, replications=8),
            vr.summarize(data[:, 0], controls=data[:, 1], means=0.0),
        ]
        with vr.backend("portable"):
            results.append(vr.estimate(key, disc_with_t, dim=2, n=1000, sampler=vr.Antithetic()))
        assert all("95% interval" in repr(result) for result in results)
        with pytest.raises(ValueError, match="rank_promotion"):
            vr.estimate(key, lambda u: u[None] * u, dim=2, n=100)
    assert_near(results[0], np.pi / 4)


def test_rbg_keys_give_under_vmap_what_they_give_alone():
    def run(key):
        return vr.estimate(key, hit, dim=2, n=1000).mean

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    alone = [run(key) for key in keys]
    np.testing.assert_allclose(jax.vmap(run)(keys), alone, rtol=1e-6)
    assert run(jax.random.key_data(keys[1])) == alone[1]


def sorting(key):
    grid = jnp.linspace(0, 1, 20_000)
    inner = jax.jit(lambda x: jnp.sort(jnp.sin(x * grid))[100])
    return vr.estimate(key, lambda u: inner(u[0]), dim=1, n=2**20).mean


def long_gradient(key):
    def model(u, rate):
        return jax.lax.scan(lambda x, _: (jnp.sin(x * rate) + u[0], None), u[0], length=2000)[0]

    return jax.grad(lambda rate: vr.estimate(key, model, dim=1, n=2**24, args=(rate,)).mean)(0.5)


@pytest.mark.parametrize(("platform", "most"), [("cpu", 500e6), ("gpu", 2**33 / 4)])
@pytest.mark.parametrize("run", [sorting, long_gradient])
def test_blocks_fit_what_the_model_needs_inside(key, run, platform, most, monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: platform)
    assert jax.jit(lambda key: run(key)).lower(key).compile().memory_analysis().temp_size_in_bytes < most
