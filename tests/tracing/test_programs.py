import argparse
import gc
import logging
import math
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.lanes.backends.llvm import native_sum
from jaxvr.sources.preparation import trace_model
from tests.support import hit

RATE = 1.0


def test_new_keys_args_and_captured_values_compile_nothing(key, backend, caplog):
    def run(key, scale, shift, strike, weights):
        def model(u, scale, table):
            path = jax.lax.scan(lambda x, v: (x + strike * v, None), 0.0, u)[0]
            return scale * jax.jit(lambda v: v @ weights)(u) + table["shift"] + path

        return vr.estimate(key, model, dim=2, n=100, args=(scale, {"shift": np.float32(shift)})).mean

    run(key, 1.0, 0, 7.5, np.array([1.0, 2.0]))
    other, kernels = jax.random.key(1), native_sum.cached_kernel.cache_info().misses
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        found = run(other, 3.0, 5, 2.5, np.array([4.0, -1.0]))
    assert "Compiling" not in caplog.text
    assert native_sum.cached_kernel.cache_info().misses == kernels
    u = np.float64(vr.uniforms(other, dim=2, n=100)[:, 0])
    assert found == pytest.approx((u @ [14.5, -0.5]).mean() + 5)


def test_nothing_that_a_model_reads_goes_stale(key, backend, monkeypatch):
    weights, options, settings = np.array([1.0, 2.0]), argparse.Namespace(scale=1.0), {"power": 1}

    class Prices:
        @staticmethod
        def power():
            return settings["power"]

    def model(u):
        return RATE * options.scale * (u @ weights) ** Prices.power()

    u = np.float64(vr.uniforms(key, dim=2, n=100)[:, 0])
    for change in [
        lambda: None,
        lambda: weights.put(0, 5),
        lambda: setattr(options, "scale", 4.0),
        lambda: settings.update(power=2),
        lambda: monkeypatch.setitem(globals(), "RATE", -3.0),
    ]:
        change()
        assert vr.estimate(key, model, dim=2, n=100).mean == pytest.approx(model(u).mean(), rel=1e-6)


def test_an_edited_array_is_seen_after_a_jitted_call_has_used_it(key):
    weights = np.array([1.0, 2.0])

    def run(key):
        return vr.estimate(key, lambda u, given: u @ weights + u @ given, dim=2, n=100, args=(weights,)).mean

    compiled_run = jax.jit(run)
    before = compiled_run(key)
    weights *= 3
    assert run(key) == pytest.approx(3 * float(before))


def test_a_changed_derivative_rule_is_not_served_the_old_gradient(key):
    def slope(factor):
        through = jax.custom_jvp(lambda x: x)
        through.defjvps(lambda tangent, *_: factor * tangent)
        return jax.grad(lambda s: vr.estimate(key, lambda u: through(s) + u[0], dim=1, n=10).mean)(1.0)

    assert [slope(2.0), slope(3.0)] == pytest.approx([2, 3])


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.long
def test_nor_is_a_rule_that_only_another_rule_calls(key, order):
    def integral(inner, power):
        outer = jax.custom_jvp(lambda x: x**power / math.factorial(power))
        outer.defjvp(lambda p, t: (outer(p[0]), inner(p[0]) * t[0]))
        return outer

    def derivative(factor):
        f = lambda x: factor + 0 * x  # noqa: E731
        for power in range(1, order + 1):
            f = integral(f, power)
        found = lambda a: vr.estimate(key, lambda u: f(a) + u[0], dim=1, n=10).mean  # noqa: E731
        for _ in range(order):
            found = jax.jacfwd(found)
        return found(1.0)

    assert [derivative(2.0), derivative(5.0)] == pytest.approx([2, 5])


@pytest.mark.parametrize("make", [np.asarray, jnp.asarray])
def test_no_captured_array_is_kept_alive(key, backend, make):
    def run():
        table = make(np.arange(1000, dtype=np.float32))
        vr.estimate(key, lambda u: jnp.asarray(table)[(1000 * u[0]).astype(int)], dim=1, n=100).mean.block_until_ready()
        return weakref.ref(table)

    reference = run()
    gc.collect()
    assert reference() is None


def test_a_function_is_not_known_by_its_name(key, backend):
    @jax.jit
    def standard_normal(u):
        return u * u

    est = vr.estimate(key, lambda u: standard_normal(u)[0], dim=1, n=1e4, sampler=vr.Antithetic())
    assert abs(est.mean - 1 / 3) < 4 * est.stderr


def guarded(read):
    return lambda u: jax.lax.scan(lambda total, t: (total + read(u, t), None), 0.0, jnp.arange(4))[0]


def scanned(count):
    return lambda u: jax.lax.fori_loop(0, count, lambda i, total: total + u[i], 0.0)


@pytest.mark.parametrize(
    "model",
    [
        lambda u: u[5],
        lambda u: u[-3],
        lambda u: vr.ppf.normal(u)[2],
        lambda u: u[np.array([0, 2])].sum(),
        lambda u: u[jnp.arange(3)].sum(),
        lambda u: jax.jit(lambda v: v[2])(u),
        lambda u: jax.lax.cond(u[0] > 0.5, lambda: u[2], lambda: u[1]),
        lambda u: jax.lax.scan(lambda c, i: (c, u[i]), 0, jnp.arange(3))[1].sum(),
        lambda u: u[1:][1],
        scanned(3),
        guarded(lambda u, t: jnp.where(t > 0, u[t], 0)),
        lambda u: jax.lax.scan(lambda x, t: (x * (1 + 0.1 * u[t]), None), 1.0, jnp.arange(3))[0],
    ],
)
def test_reading_past_dim_is_caught(model):
    with pytest.raises(ValueError, match="`dim`"):
        trace_model(model, (), 2)


@pytest.mark.parametrize(
    "model",
    [
        lambda u: u[-2],
        lambda u: jnp.cumsum(u)[2],
        lambda u: (u[0] * jnp.arange(3.0))[3],
        lambda u: jax.lax.scan(lambda x, v: (x + v, x), 0.0, u)[1][2],
        lambda u: u[(2 * u[0]).astype(int)],
        lambda u: u[jnp.arange(2)],
        scanned(2),
        guarded(lambda u, t: jnp.where(t < 2, u[t], 0)),
        guarded(lambda u, t: (t < 2) * u[t]),
        guarded(lambda u, t: jnp.where(t < 2 * u[0], u[t], 0)),
        guarded(lambda u, t: (t < 2 * u[0]) * jnp.exp(u[t])),
        guarded(lambda u, t: jax.lax.cond(t < 2, lambda: u[t], lambda: u[0])),
        lambda u: jnp.where(jnp.arange(4) < 2, u[jnp.arange(4)], 0).sum(),
        lambda u: u[jnp.arange(4)][:2],
        lambda u: jax.lax.fori_loop(0, 2, lambda i, c: (c[0] + c[1], u[i + 1]), (0.0, u[0]))[0],
    ],
)
def test_reading_within_dim_or_under_a_guard_is_let_through(model):
    assert trace_model(model, (), 2).program.outputs.dtype == jnp.float32


def test_a_captured_index_is_checked_whenever_it_changes():
    places = np.array([0, 1])
    trace_model(lambda u: u[places], (), 2)
    places[1] = 2
    with pytest.raises(ValueError, match="index 2"):
        trace_model(lambda u: u[places], (), 2)


def unpacks(u):
    x, y, z = u
    return x + y + z


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key": 0}, r"jax\.random\.key\(seed\)"),
        ({"key": np.zeros((3, 2), np.uint32)}, "jax.vmap"),
        ({"model": lambda u: np.exp(u[0])}, "jax.numpy"),
        ({"model": lambda u: math.exp(u[0])}, "jax.numpy"),
        ({"model": lambda u: 1.0 if u[0] > 0.5 else 0.0}, "jnp.where"),
        ({"model": lambda u: np.exp(u[0])}, "pure_callback.*sequential"),
        ({"model": lambda u: float(u[0])}, "pure_callback.*sequential"),
        ({"model": unpacks}, "Is `dim` right"),
        ({"model": lambda u: u @ jnp.ones(3)}, "Is `dim` right"),
        ({"model": lambda u: None}, "`return` missing"),
        ({"model": lambda u: (u[0], "label")}, "must be numbers"),
        ({"model": lambda u: vr.Controlled(u[0], u, jnp.ones(3))}, "one mean for each control"),
        ({"model": lambda u: {"a": vr.Controlled(u[0], u[1], 0.5)}}, "whole value"),
        ({"model": 3.0}, "must be a function"),
        ({"model": vr.models.QuarterDisc}, "Call it"),
        ({"model": vr.models.AsianOption()}, "Leave `dim` out"),
        ({"dim": None}, "`dim` is missing"),
        ({"n": 0}, "`n` must be at least 1"),
        ({"n": 10.5}, "whole number"),
        ({"n": 1e18}, "too many"),
        ({"args": 2.0}, r"args=\(value,\)"),
        ({"mesh": 8}, "make_mesh"),
    ],
)
def test_a_newcomers_mistakes_say_what_to_do(key, change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vr.estimate(**{"key": key, "model": hit, "dim": 2, "n": 100} | change)


def test_a_traced_n_says_what_to_do(key):
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda n: vr.estimate(key, hit, dim=2, n=n))(100)
