"""A progress bar counts a search's evaluations, and changes no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvr as vr


def last_line(capsys):
    return capsys.readouterr().err.replace("\r", "\n").split("\n")[-2]


def test_probability(key, capsys):
    def run(progress):
        return vr.probability(key, vr.from_normals(jnp.sum, dim=2), threshold=5, n=8000, progress=progress)

    plain = run(False)
    assert not capsys.readouterr().err
    assert run(True).mean == plain.mean
    assert "8.00k/8.00k" in last_line(capsys)


def test_adapt(key, capsys):
    adapted = vr.adapt(key, jnp.sum, dim=2, n=4000, progress=True)
    assert f"{adapted.n / 1000:.2f}k/4.00k" in last_line(capsys)


def test_martingale_controls(key, capsys):
    controls = vr.martingale_controls(key, vr.models.Queue(0.5), 0.0, n=2**15, progress=True)
    assert f"{controls.n / 1000:.1f}k evaluations" in last_line(capsys)


def test_advise(key, capsys):
    advice = vr.advise(key, lambda u: abs(u[0] - 0.5), dim=1, n=256, progress=True)
    line = last_line(capsys)
    assert "100%" in line and advice.trials[-1].method in line


@pytest.mark.long
@pytest.mark.parametrize("optimizer", [None, optax.sgd(1.0)], ids=["default", "sgd"])
def test_tune(key, capsys, optimizer):
    def run(progress):
        def family(u, alpha):
            return u[0] ** 2 + alpha * (u[0] - 0.5)

        return vr.tune(key, family, 0.0, dim=1, n=256, steps=8, optimizer=optimizer, progress=progress)

    shown = run(True)
    line = last_line(capsys)
    assert "100%" in line and f"variance {shown.history[-1]:.4g}" in line
    for actual, expected in zip(jax.tree.leaves(shown), jax.tree.leaves(run(False)), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-4)
