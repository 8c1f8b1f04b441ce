"""A mesh changes a long run's answers only by rounding. Devices are made at start-up, so this takes a process."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxvr as vr
from tests.estimands.test_long_run import lengths, waits


def check_on_three_devices():
    key = jax.random.key(0)
    mesh = jax.make_mesh((3,), ("devices",))
    calls = [
        lambda **options: vr.estimate(key, waits(), n=200, progress=True, **options),
        lambda **options: vr.compare(key, lengths(warmup=100), lengths(0.6, warmup=100), n=20, **options),
        lambda **options: vr.quantile(key, waits(warmup=100), 0.9, n=16, **options),
        lambda **options: vr.estimate_until(key, waits(warmup=100), rtol=0.1, max_n=32, **options),
        lambda **options: vr.select(
            key, [waits(warmup=100), waits(0.5, warmup=100)], delta=0.01, max_n=200, **options
        ).estimates[0],
    ]
    for call in calls:
        shared, alone = call(mesh=mesh), call()
        np.testing.assert_allclose([shared.mean, shared.stderr], [alone.mean, alone.stderr], rtol=1e-3)
        assert (shared.n, shared.warmup) == (alone.n, alone.warmup)


@pytest.mark.long
def test_a_mesh_gives_the_same_answers():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.estimands.test_long_run_on_a_mesh"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    check_on_three_devices()
