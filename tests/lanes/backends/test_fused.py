"""The program that an accelerator gets, run on whatever device there is."""

import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from benchmarks import realistic
from jaxvr.lanes.backends.fused import fused_sum, lane_program, reductions
from tests.lanes.test_primitive import check_sum, program
from tests.support import disc_with_t, hit


def step(x, u):
    return 0.5 * x + u[0], x


RUNS = {
    "controls in folds": lambda k: vr.estimate(
        k, disc_with_t, dim=2, n=20_001, sampler=vr.Antithetic(), alpha="crossfit"
    ),
    "a generated model": lambda k: vr.estimate(k, program(5), dim=3, n=9000, args=(jnp.ones(2),)),
    "captured numbers in pairs": lambda k: vr.estimate(
        k, vr.models.ActivityNetwork.elmaghraby(), n=2**15, sampler=vr.Antithetic()
    ),
    "too many constants for a kernel": lambda k: vr.estimate(
        k, lambda u: jnp.polyval(np.linspace(1, 2, 90, dtype=np.float32), u[0]), dim=1, n=9000
    ),
    "operations with no scalar rule": lambda k: vr.estimate(
        k,
        lambda u: jnp.convolve(u, u[:3])[4] + jnp.sort(u)[2] + jnp.arange(40.0)[(40 * u[0]).astype(int)],
        dim=6,
        n=1000,
    ),
    "a comparison": lambda k: vr.compare(k, lambda u: u[0], lambda u: u[0] ** 2, dim=1, n=9000),
    "nets": lambda k: vr.estimate(k, lambda u: u[0] ** 9, dim=1, n=2**15, sampler=vr.Sobol(4)),
    "many sums": lambda k: vr.estimate(k, lambda u: u[0] * jnp.arange(1, 9), dim=1, n=9000),
    "until": lambda k: vr.estimate_until(k, hit, dim=2, max_n=1e9, atol=5e-3),
    "a long warm-up": lambda k: vr.replicate(k, step, 9.0, dim=1, steps=300, replications=5, warmup=110),
}


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
def test_it_gives_the_answer_of_the_others(key, monkeypatch, name):
    monkeypatch.setattr(fused_sum, "MAX_BLOCK", 2**11)
    monkeypatch.setattr(reductions, "ROW_LENGTH", 2**8)
    wanted = RUNS[name](key)
    with vr.backend("fused"):
        found = RUNS[name](key)
    assert (found.n, found.ok) == (wanted.n, wanted.ok)
    chex.assert_trees_all_close(found.mean, wanted.mean, rtol=3e-6, atol=1e-6)
    chex.assert_trees_all_close(found.stderr, wanted.stderr, rtol=1e-3, atol=1e-8)
    chex.assert_trees_all_close(found._skew, wanted._skew, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize(("seed", "names"), [(0, ["grad"]), (1, ["grad", "vmap"]), (2, ["vmap", "jvp"])], ids=str)
def test_transformations_of_generated_programs(x64, seed, names):
    with vr.backend("fused"):
        check_sum(seed, names)


@pytest.mark.parametrize("outputs", [1, 20], ids=["fused whole", "with many sums"])
def test_derivative_rules_survive_being_taken_apart(key, outputs):
    doubled = jax.custom_jvp(lambda x: x)
    doubled.defjvps(lambda tangent, *_: 2 * tangent)

    def mean(s):
        return vr.estimate(
            key, lambda u: jnp.full(outputs, doubled(s) + jax.lax.stop_gradient(5 * s) * u[0]), dim=1, n=9000
        ).mean

    with vr.backend("fused"):
        np.testing.assert_allclose(jax.jvp(mean, (1.0,), (1.0,))[1], 2, rtol=1e-5)


def test_a_rare_value_far_from_the_first_blocks_scale_is_summed_rightly(key):
    sizes, points = np.float32([1e-25, 1e25]), np.ravel(vr.uniforms(key, dim=1, n=2**21))
    unseen = points[:4096].max()  # in the first block
    with vr.backend("fused"):
        est = vr.estimate(key, lambda u: sizes * (u[0] > unseen), dim=1, n=2**21)
    hits = points > unseen
    assert hits.any()
    np.testing.assert_allclose(est.mean, np.float64(sizes) * hits.mean(), rtol=1e-5)
    np.testing.assert_allclose(est.stderr, np.float64(sizes) * hits.sum() ** 0.5 / 2**21, rtol=1e-3)


def test_the_target_chooses_the_program_and_a_run_of_fixed_size_has_no_branch(key):
    def slope(key, x):
        return jax.value_and_grad(lambda x: vr.estimate(key, lambda u: x * u[0], dim=1, n=2**29).mean)(x)

    cpu, cuda = (jax.export.export(jax.jit(slope), platforms=[p])(key, 1.0).mlir_module() for p in ("cpu", "cuda"))
    branch, lanes = r"stablehlo\.(case|if)\b", rf"tensor<\d\d+x{reductions.ROW_LENGTH}xf32>"
    assert re.search(branch, cpu) and not re.search(lanes, cpu)
    assert re.search(lanes, cuda) and not re.search(branch, cuda)


def test_two_floats_share_one_operand_under_vmap_in_a_loop_of_blocks(key, monkeypatch):
    monkeypatch.setattr(fused_sum, "MAX_BLOCK", 2**14)

    def run(key, rate):
        est = vr.estimate(key, lambda u: jnp.exp(rate * u.sum()), dim=3, n=2**16, sampler=vr.Antithetic())
        return est.mean, est.stderr, est.variance_reduction

    runs, rates = jax.vmap(run, (None, 0)), jnp.array([1.0, -2.0])
    wanted = runs(key, rates)
    with vr.backend("fused"):
        chex.assert_trees_all_close(runs(key, rates), wanted, rtol=1e-4)
    text = jax.export.export(jax.jit(runs), platforms=["cuda", "tpu"])(key, rates).mlir_module()
    assert "ui64" in text and not re.search(r"f64|complex<", text)


def keyed(simulate, **options):
    return lambda key: vr.estimate(key, vr.from_key(simulate), n=500, **options)


def strikes(key):
    return jnp.maximum(realistic.heston_prices(key, 1.0, 150).mean() - jnp.arange(80.0, 100), 0)


def first_passage(key):
    def step(state):
        level, steps, key = state
        key, draw = jax.random.split(key)
        return level + jax.random.uniform(draw), steps + 1, key

    return jax.lax.while_loop(lambda state: state[0] < 20, step, (0.0, 0, key))[1]


def centre(sampler):
    sizes = {"dim": 3, "steps": 256, "replications": 8, "warmup": 0}
    return lambda key: vr.replicate(key, realistic.call_centre, jnp.ones(20), sampler=sampler, **sizes)


REALISTIC = {
    "barrier, pairs": keyed(realistic.barrier, sampler=vr.Antithetic()),
    "credit loss, pairs": keyed(realistic.credit_loss, sampler=vr.Antithetic()),
    "split keys": keyed(realistic.barrier_by_split_keys),
    "autocallable, Sobol": keyed(realistic.autocallable, sampler=vr.Sobol(4)),
    "cliquet": keyed(realistic.cliquet),
    "drawdown": keyed(realistic.drawdown),
    "many strikes": keyed(strikes),
    "a loop of unknown length": keyed(first_passage),
    "call centre": centre(vr.Independent()),
}
QUICK = ("barrier, pairs", "credit loss, pairs")


@pytest.mark.long
@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.long) for x in REALISTIC])
def test_realistic_models_keep_their_points(key, monkeypatch, name):
    monkeypatch.setattr(lane_program, "STRETCH_OPERATIONS", 700)  # A CPU compiles long kernels slowly.
    expected = REALISTIC[name](key)
    with vr.backend("fused"):
        actual = REALISTIC[name](key)
    chex.assert_trees_all_close(actual.mean, expected.mean, rtol=2e-5)
    chex.assert_trees_all_close(actual.stderr, expected.stderr, rtol=1e-3)


@pytest.mark.long
def test_a_path_is_never_an_array_on_an_accelerator(key):
    run = jax.jit(lambda key: vr.estimate(key, vr.from_key(realistic.barrier), n=2**22).mean)
    text = jax.export.export(run, platforms=["cuda"])(key).mlir_module()
    shapes = [[int(size) for size in shape.split("x")] for shape in re.findall(r"tensor<(\d+(?:x\d+)*)x[fiu]", text)]
    assert 2**20 <= max(map(math.prod, shapes)) <= 2**22
