import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from jaxvr.sources.execution import checkpoints
from tests.support import disc_with_t, hit

ROOT = Path(__file__).parents[2]
VERSION_1 = ROOT / "tests" / "files" / "checkpoint-1.json"


def tilted(u):
    return vr.Unnormalized(u[0], u[1] - 500)


CALLS = {
    "estimate": lambda key, **options: vr.estimate(key, disc_with_t, dim=2, n=20_000, alpha="crossfit", **options),
    "nets": lambda key, **options: vr.estimate(key, hit, dim=2, n=2**14, sampler=vr.Sobol(), **options),
    "unnormalized": lambda key, **options: vr.estimate(key, tilted, dim=2, n=20_000, **options),
    "until": lambda key, **options: vr.estimate_until(key, hit, dim=2, max_n=1e6, atol=0.005, **options),
    "compare": lambda key, **options: vr.compare(key, hit, jnp.sum, dim=2, n=20_000, **options),
    "on a mesh": lambda key, **options: vr.estimate(
        key, hit, dim=2, n=20_000, mesh=jax.make_mesh((1,), ("x",), devices=jax.devices()[:1]), **options
    ),
}


class Steps:
    """Counts the steps of a checkpointed call, and presses Ctrl-C after so many."""

    def __init__(self, monkeypatch):
        self.taken = 0
        self.limit = None
        record = checkpoints.Checkpoint.record

        def counting(checkpoint, state):
            record(checkpoint, state)
            self.taken += 1
            if self.taken == self.limit:
                raise KeyboardInterrupt

        monkeypatch.setattr(checkpoints.Checkpoint, "record", counting)


def assert_same(a, b):
    chex.assert_trees_all_equal(*((x.mean, x.stderr, x.alpha, x.n, x.ok, x.interval()) for x in (a, b)))


@pytest.mark.parametrize("name", CALLS)
def test_an_interrupted_call_carries_on_to_the_same_result(key, name, tmp_path, monkeypatch, small_tiles):
    steps = Steps(monkeypatch)
    unbroken = CALLS[name](key)
    assert_same(CALLS[name](key, checkpoint=tmp_path / "whole"), unbroken)
    needed = steps.taken

    steps.taken, steps.limit = 0, needed - 1
    with pytest.raises(KeyboardInterrupt):
        CALLS[name](key, checkpoint=tmp_path / "broken")
    for _ in range(2):  # the second finds it finished
        assert_same(CALLS[name](key, checkpoint=tmp_path / "broken"), unbroken)
        assert steps.taken == needed


def scaled(u, factor):
    return factor * u[0]


def solved_by(solver):
    return lambda u, factor: jax.pure_callback(
        solver, jax.ShapeDtypeStruct((), u.dtype), u[0], vmap_method="expand_dims"
    )


TABLE = np.linspace(0, 1, 200, dtype=np.float32)


def looking_up(table):
    return lambda u, factor: jax.jit(lambda x: jnp.interp(x, TABLE, table))(u[0])


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({}, {"key": jax.random.key(1)}, "another key"),
        ({}, {"args": (2.0000002,)}, "other `args`"),
        ({}, {"model": lambda u, factor: factor * u[1]}, "another model"),
        ({}, {"sampler": vr.Antithetic()}, "another sampler"),
        ({}, {"n": 1001}, "other settings"),
        ({"model": looking_up(TABLE)}, {"model": looking_up(np.where(TABLE > 0.99, 0, TABLE))}, "another model"),
        ({"model": solved_by(lambda x: x)}, {"model": solved_by(lambda x: x * x)}, "another model"),
    ],
)
def test_the_file_of_another_call_is_refused_and_left(key, tmp_path, first, second, words):
    options = {"key": key, "model": scaled, "dim": 2, "n": 1000, "args": (2.0,), "checkpoint": tmp_path / "file"}
    vr.estimate(**options | first)
    before = (tmp_path / "file").read_bytes()
    with pytest.raises(ValueError, match=words):
        vr.estimate(**options | second)
    assert (tmp_path / "file").read_bytes() == before
    assert vr.estimate(**options | first).ok


def stored_call(**options):
    return vr.estimate(jax.random.key(0), lambda u: u[0] * u[1], dim=2, n=100_000, **options)


def test_a_file_of_version_1_is_carried_on_for_good(tmp_path, monkeypatch):
    steps = Steps(monkeypatch)
    est = stored_call(checkpoint=shutil.copy(VERSION_1, tmp_path))
    assert steps.taken == 1
    assert (float(est.mean), float(est.stderr)) == pytest.approx(
        (float(stored_call().mean), float(stored_call().stderr)), rel=1e-6
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace("4096", "4097"), "damaged"),
        (lambda text: "my notes", "not a checkpoint"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
    ],
)
def test_a_damaged_file_is_refused_and_left(tmp_path, change, words):
    (tmp_path / "file").write_text(change(VERSION_1.read_text()))
    with pytest.raises(ValueError, match=words):
        stored_call(checkpoint=tmp_path / "file")
    assert (tmp_path / "file").read_text() == change(VERSION_1.read_text())


def test_inside_jit_it_is_an_error(tmp_path):
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda: stored_call(checkpoint=tmp_path / "file"))()
    assert not list(tmp_path.iterdir())


KILLED = """
import os, signal, sys
import jax, jaxvr as vr
from jaxvr.sources.execution import checkpoints

checkpoints._INTERVAL = checkpoints._LEAST_WORK_PER_WRITE = 0
name, writes = sys.argv[2], []
original = getattr(os, name)

def dying(*arguments):
    writes.append(original(*arguments))
    if len(writes) == 3:
        os.kill(os.getpid(), signal.SIGKILL)

setattr(os, name, dying)
vr.estimate(jax.random.key(0), lambda u: u[0] * u[1], dim=2, n=5e8, checkpoint=sys.argv[1])
"""


@pytest.mark.long
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
@pytest.mark.parametrize("moment", ["replace", "fsync"], ids=["after a write", "during a write"])
def test_a_killed_process_is_carried_on_by_another(tmp_path, moment):
    path = tmp_path / "file"
    assert subprocess.run([sys.executable, "-c", KILLED, path, moment], cwd=ROOT).returncode == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == (2 if moment == "fsync" else 1)
    assert 0 < json.loads(path.read_text())["jobs"][0]["state"][-1]["data"][0] < 5e8

    def run(**options):
        return vr.estimate(jax.random.key(0), lambda u: u[0] * u[1], dim=2, n=5e8, **options)

    assert_same(run(checkpoint=path), run())
    assert list(tmp_path.iterdir()) == [path]
