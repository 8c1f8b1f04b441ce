"""Accelerators are checked by lowering the program that they would get. Nothing here runs on one."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.lanes import devices
from jaxvr.models import AsianOption, Queue
from tests.support import assert_near, disc_with_t, hit

RUNS = {"steps": 500, "replications": 8}
ENTRY_POINTS = {
    "estimate": lambda k, x: vr.estimate(k, AsianOption(control=True, construction="pca"), n=1e7, sampler=vr.Sobol()),
    "gradient": lambda k, x: jax.grad(lambda s: vr.estimate(k, AsianOption(s), n=1e8, sampler=vr.Antithetic()).mean)(
        x[0, 0]
    ),
    "estimate_until": lambda k, x: vr.estimate_until(k, disc_with_t, dim=2, max_n=1e7, atol=1e-3, alpha="crossfit"),
    "uniforms": lambda k, x: vr.uniforms(k, dim=3, n=64, sampler=vr.LatinHypercube(8)),
    "summarize": lambda k, x: vr.merge(*[vr.summarize(x[0], controls=x[1:].T, means=0.0)] * 2).interval(),
    "optimal_alpha": lambda k, x: vr.optimal_alpha(x[0], x[1]),
    "compare": lambda k, x: vr.compare(
        k, hit, vr.polynomial_controls(hit, degree=3, dim=2), dim=2, n=1e4, sampler=vr.Rotation(3)
    ),
    "decompose": lambda k, x: vr.decompose(k, hit, jnp.sum, dim=2, n=1e4),
    "tune": lambda k, x: vr.tune(k, lambda u, a: hit(u) + a * (u[0] - 0.5), 0.0, dim=2, n=100, steps=5),
    "replicate": lambda k, x: vr.replicate(k, Queue(), 0.0, **RUNS),
    "replicate_timed": lambda k, x: vr.replicate_timed(
        k, Queue().event, 0, dim=2, horizon=9.0, warmup=1.0, replications=8
    ),
    "trajectories": lambda k, x: vr.trajectories(k, Queue(), 0.0, **RUNS),
    "steady_state": lambda k, x: (vr.steady_state(x[0]), vr.welch(x, 3), vr.mser(x)),
    "Transient": lambda k, x: vr.Transient.fit(x).plan(1000),
    "ppf": lambda k, x: (vr.ppf.gamma(x[0], x[1]), vr.ppf.poisson(x[0], 3.0), vr.ppf.binomial(x[0], 9, x[1])),
}


@pytest.fixture
def as_accelerator(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")


@pytest.mark.long
def test_every_entry_point_lowers_for_cuda_and_tpu(key, as_accelerator):
    for name, entry in ENTRY_POINTS.items():
        flat = jax.jit(lambda k, x, entry=entry: jax.tree.leaves(entry(k, x)))
        text = jax.export.export(flat, platforms=["cuda", "tpu"])(key, jnp.ones((4, 200))).mlir_module()
        assert not re.search(r"\bf64|xf64|complex<|callback|custom_call", text), name
        products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
        assert all("HIGHEST" in line for line in products), name


@pytest.mark.long
def test_the_accelerators_program_gives_the_same_answer(key, as_accelerator):
    est = vr.estimate(key, AsianOption(), n=2e4, sampler=vr.Rotation(4))
    assert_near(est, 13.12205)
    u = vr.uniforms(key, dim=12, n=2e4, sampler=vr.Rotation(4)).reshape(-1, 12)
    assert est.mean == pytest.approx(np.float64(jax.jit(jax.vmap(AsianOption()))(u)).mean(), rel=1e-5)


def test_importing_changes_no_setting_and_starts_no_backend():
    code = (
        "import os, sys, jax; before = dict(os.environ), dict(jax.config.values); import jaxvr;"
        "assert before == (dict(os.environ), dict(jax.config.values)); assert 'matplotlib' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 3); print(len(jax.devices('cpu')))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "3\n"
