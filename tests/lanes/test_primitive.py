"""Transformations of generated programs, alone and in pairs, against plain ``vmap`` on the same points."""

import dataclasses
import itertools
import random
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxvr as vr
from jaxvr.jaxpr.passes.footprint import Footprint
from jaxvr.lanes.bodies import Cost, Terms
from jaxvr.lanes.calls import Extent
from jaxvr.lanes.primitive import sum_lanes

STEPS = [
    lambda x, theta: jnp.sin(x * theta[0]) + theta[-1],
    lambda x, theta: jnp.cumsum(x) * jnp.tanh(theta.sum()),
    lambda x, theta: jnp.where(x > x[0], x * theta[-1] ** 2, jnp.exp(-x * x)),
    lambda x, theta: jnp.cos(jnp.outer(x, theta) @ theta),
    lambda x, theta: jax.nn.relu(x - 0.2) * theta[(7 * abs(x[0])).astype(int) % len(theta)] + x,
    lambda x, theta: lax.scan(lambda c, v: (jnp.sin(c * theta[0] + v),) * 2, x[-1], x)[1],
    lambda x, theta: lax.cond(x[1] > 0.4, lambda: x * theta[0], lambda: lax.map(lambda v: v * v * theta[-1], x)),
]
TRANSFORMATIONS = {
    "jvp": lambda f: lambda theta: jax.jvp(f, (theta,), (jnp.cos(theta),))[1],
    "grad": lambda f: jax.grad(lambda theta: jnp.sin(f(theta)).sum()),
    "vmap": lambda f: lambda theta: jax.vmap(f)(theta * jnp.array([[1.0], [0.5], [-0.7]])).ravel(),
    "wide vmap": lambda f: lambda theta: jax.vmap(f)(theta + jnp.linspace(0, 1, 17)[:, None]).ravel(),
    "scan": lambda f: lambda theta: lax.scan(lambda x, _: (x + (y := f(x)).mean() / 9, y), theta, length=2)[1].ravel(),
}


def program(seed):
    steps = random.Random(seed).sample(STEPS, 3)

    def model(u, theta):
        for step in steps:
            u = step(u, theta)
        return u[:2]

    return model


@dataclasses.dataclass(frozen=True)
class Summing:
    model: Any
    load = Cost(Footprint(3, 100, 1000, False))

    def __call__(self, backend, inputs, lanes, live):
        points, theta = inputs
        values = backend.lanes(lambda lane: self.model(points[lane], theta), lanes)
        counted = jnp.where(live, values, 0)
        return Terms(counted.sum(1), lax.stop_gradient(abs(counted).max(1)), values)


def check_sum(seed, names):
    """Of 300 lanes, 211 are live and 20 are kept. One or two parameters go forward, and more go in reverse."""
    model, rng = program(seed), np.random.default_rng(seed)
    points, theta = rng.uniform(size=(300, 3)), jnp.asarray(rng.uniform(0.5, 1, [5, 1, 6, 2][seed % 4]))

    def ours(theta):
        summed, largest, each, *_ = sum_lanes(Summing(model), (points, theta), Extent(300, 20, 32), np.int32(211))
        return jnp.concatenate([summed / 211, largest, each[:, ::7].ravel()])

    def plain(theta):
        values = jax.vmap(model, (0, None), 1)(points[:211], theta)
        return jnp.concatenate([values.mean(1), lax.stop_gradient(abs(values).max(1)), values[:, :20:7].ravel()])

    for name in names:
        ours, plain = TRANSFORMATIONS[name](ours), TRANSFORMATIONS[name](plain)
    np.testing.assert_allclose(jax.jit(ours)(theta), jax.jit(plain)(theta), rtol=1e-9, atol=1e-12)


PAIRS = [*itertools.product(["jvp", "grad", "vmap", "scan"], repeat=2), ("grad", "wide vmap"), ("wide vmap", "grad")]


@pytest.mark.parametrize(("seed", "names"), [(j + j // 4, names) for j, names in enumerate(PAIRS)], ids=str)
def test_pairs_of_transformations_of_a_sum(x64, seed, names):
    with vr.backend("portable" if seed % 3 == 2 else "native"):
        check_sum(seed, names)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("names", [*itertools.product(TRANSFORMATIONS, repeat=2), ("grad", "jvp", "grad")], ids=str)
def test_all_pairs_on_both_back_ends(x64, backend, seed, names):
    check_sum(100 + seed + 4 * len("".join(names)), names)


@pytest.mark.parametrize(
    ("seed", "names", "sampler"),
    [
        (0, ["jvp"], vr.Sobol(4)),
        (1, ["grad"], vr.LatinHypercube(3)),
        (2, ["scan"], vr.Independent()),
        (3, ["vmap", "grad"], vr.Antithetic()),
        (4, ["grad", "jvp"], vr.Antithetic()),
    ],
    ids=str,
)
def test_transformations_of_an_estimate_and_its_error(key, x64, seed, names, sampler):
    model, options = program(seed), {"dim": 3, "n": 20_000, "sampler": sampler}
    points, theta = vr.uniforms(key, **options), jnp.linspace(0.5, 1, [5, 1][seed % 2])

    def ours(theta):
        est = vr.estimate(key, model, args=(theta,), **options)
        return jnp.concatenate([est.mean, est.stderr])

    def plain(theta):
        means = jnp.vectorize(lambda u: model(u, theta), signature="(d)->(p)")(points).mean(1)
        return jnp.concatenate([means.mean(0), means.std(0, ddof=1) / len(means) ** 0.5])

    for name in names:
        ours, plain = TRANSFORMATIONS[name](ours), TRANSFORMATIONS[name](plain)
    np.testing.assert_allclose(jax.jit(ours)(theta), jax.jit(plain)(theta), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(("parameters", "replications"), [(1, 40), (9, 6)], ids=["forward, in blocks", "reverse"])
def test_the_gradient_of_a_long_run(key, x64, small_tiles, parameters, replications):
    def step(x, u, theta):
        x = 0.5 * jnp.sin(x * theta[0]) + u[0] * theta[(u[1] * len(theta)).astype(int)]
        return x, x * x

    points = vr.trajectories(key, lambda x, u: (x, u), 0.0, dim=2, steps=700, replications=replications)

    def ours(theta):
        return vr.replicate(key, step, 0.0, dim=2, steps=700, replications=replications, warmup=300, args=(theta,)).mean

    def plain(theta):
        return jax.vmap(lambda u: lax.scan(lambda x, u: step(x, u, theta), 0.0, u)[1])(points)[:, 300:].mean()

    theta = jnp.linspace(0.5, 1, parameters)
    lowered = jax.jit(jax.value_and_grad(ours)).lower(theta)
    assert lowered.as_text().count("@jaxvr_kernel") == 2
    chex.assert_trees_all_close(lowered.compile()(theta), jax.jit(jax.value_and_grad(plain))(theta), rtol=1e-9)


def test_a_rule_for_reverse_mode_alone_is_followed(key):
    doubled = jax.custom_vjp(lambda x: x)
    doubled.defvjp(lambda x: (x, None), lambda _, cotangent: (2 * cotangent,))
    slope = jax.grad(lambda s: vr.estimate(key, lambda u: doubled(s * u[0]), dim=1, n=10_000).mean)(1.0)
    assert slope == pytest.approx(2 * np.float64(vr.uniforms(key, dim=1, n=10_000)).mean(), rel=1e-6)


def test_a_run_that_stops_early_has_the_gradient_of_the_points_that_it_took(key):
    def run(s):
        est = vr.estimate_until(key, lambda u: jnp.exp(s * u[0]), dim=1, max_n=2**40, atol=3e-3)
        return est.mean, est.n

    slope, n = jax.grad(run, has_aux=True)(1.0)
    u = np.float64(vr.uniforms(key, dim=1, n=int(n)))
    assert slope == pytest.approx((u * np.exp(u)).mean(), rel=1e-6)


@pytest.mark.long
def test_an_empty_batch_no_jit_at_all_and_the_gradient_of_an_export(key):
    def mean(s):
        return vr.estimate(key, lambda u, s: s * u[0], dim=1, n=5000, args=(s,)).mean

    assert jax.vmap(mean)(jnp.zeros(0)).shape == (0,)
    wanted = pytest.approx(np.float64(vr.uniforms(key, dim=1, n=5000)).mean(), rel=1e-6)
    assert jax.grad(jax.export.export(jax.jit(mean))(1.0).call)(1.0) == wanted
    with jax.disable_jit():
        assert jax.grad(mean)(1.0) == wanted
