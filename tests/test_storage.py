import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr as vr
from experiments.beyond import euler_levels
from jaxvr import storage
from jaxvr.cli.main import main
from tests.support import assert_near, disc_with_t, hit

VERSION_1 = Path(__file__).with_name("files") / "version-1.json"


def several(u):
    return vr.Controlled({'a "b"\n': [u, None], "π": (hit(u), jnp.exp(1j * u[0]))}, u[0] ** 2, 1 / 3)


def data(key):
    return np.random.default_rng(jax.random.key_data(key).tolist()).normal(size=500)


MERGING = {
    "a pytree with controls": lambda k: vr.estimate(k, several, dim=2, n=1000, alpha="crossfit"),
    "a fixed alpha": lambda k: vr.estimate(k, disc_with_t, dim=2, n=1000, alpha=0.7),
    "until": lambda k: vr.estimate_until(k, hit, dim=2, max_n=1e6, atol=0.01),
    "a long run": lambda k: vr.replicate(k, vr.models.Queue(), 0.0, steps=2000, replications=8),
    "NaN": lambda k: vr.estimate(k, lambda u: jnp.log(u[0] - 0.5), dim=1, n=100),
    "double precision": lambda k: vr.summarize(data(k)),
}
OTHERS = {
    "a batch": lambda k: jax.vmap(lambda k: vr.estimate(k, disc_with_t, dim=2, n=100))(jax.random.split(k, 3)),
    "a statistic": lambda k: vr.estimate(k, lambda u: u, dim=2, n=1000, statistic=lambda m: m[0] / m[1]),
    "multilevel": lambda k: vr.multilevel(k, euler_levels, atol=0.5),
}


def again(estimate, folder):
    vr.save(folder / "run.json", estimate)
    return vr.load(folder / "run.json")


def assert_same(a, b):
    assert (type(a), repr(a)) == (type(b), repr(b))
    chex.assert_trees_all_equal(*((x.mean, x.stderr, x.alpha, x.n, x.groups, x.interval(0.9)) for x in (a, b)))


@pytest.mark.parametrize("name", MERGING | OTHERS)
def test_a_loaded_result_is_the_one_saved(key, tmp_path, name):
    runs = [(MERGING | OTHERS)[name](k) for k in jax.random.split(key)]
    loaded = [again(run, tmp_path) for run in runs]
    assert_same(loaded[0], runs[0])
    if name in MERGING:
        assert_same(vr.merge(loaded[0], runs[1]), vr.merge(runs))
    else:
        with pytest.raises(ValueError, match=r"batch|statistic"):
            vr.merge(loaded)


def test_a_file_of_version_1_opens_and_merges_for_good(key):
    old = vr.load(VERSION_1)
    assert (old.n, old.ok, float(old.mean["hit"])) == (1000, True, pytest.approx(np.pi / 4, abs=4 * 0.27 / 1000**0.5))
    new = vr.estimate(key, lambda u: disc_with_t(u)._replace(value={"hit": hit(u)}), dim=2, n=1000)
    assert vr.merge(old, new).stderr["hit"] == pytest.approx((0.07217 / 2000) ** 0.5, rel=0.1)


def test_classes_in_a_value(key, tmp_path):
    class Costs(NamedTuple):
        fixed: Any

    runs = [again(vr.estimate(k, lambda u: Costs(u[0]), dim=1, n=100), tmp_path) for k in jax.random.split(key)]
    assert vr.merge(runs).mean.fixed == pytest.approx((runs[0].mean.fixed + runs[1].mean.fixed) / 2)
    with pytest.raises(TypeError, match="cannot hold the Partial"):
        again(vr.estimate(key, lambda u: jax.tree_util.Partial(abs, u[0]), dim=1, n=100), tmp_path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "a,b\n1,2\n", "not a result"),
        (lambda text: "[" * 100_000, "not a result"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (lambda text: text.replace('"shapes": [[]]', '"shapes": [[1000000000000]]'), "damaged"),
        (lambda text: text.replace('"float32"', '"object"'), "unknown type"),
        (lambda text: text.replace('"peak"', '"peek"'), "lacks 'peak'"),
        (lambda text: text + " " * storage.MAX_BYTES, "MiB"),
    ],
)
def test_a_bad_file_is_named(tmp_path, change, words):
    (tmp_path / "bad.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(ValueError, match=f"bad.json .*{words}"):
        vr.load(tmp_path / "bad.json")


def test_a_failed_save_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("no space")

    (tmp_path / "run.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        vr.save(tmp_path / "run.json", vr.load(VERSION_1))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("run.json", "old")]


def test_the_command_pools_runs_and_refuses_what_does_not_belong(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(size=(2, 500, 2))
    for name, values in {"a": x[0], "b": x[1], "copy": x[0], "shifted": x[1] + 1, "narrow": x[1, :, 0]}.items():
        vr.save(name, vr.summarize(values))
    assert main(["merge", "a", "b", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["n"], found["runs"], found["mean"]) == (1000, 2, pytest.approx(x.mean((0, 1)).tolist()))
    for other, words in {"copy": "same run", "shifted": "far apart", "narrow": "different", "none": "No such"}.items():
        assert main(["merge", "a", other]) == 2
        assert words in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_a_files_permissions(tmp_path, mode):
    (tmp_path / "run.json").touch()
    (tmp_path / "run.json").chmod(mode)
    vr.save(tmp_path / "run.json", vr.load(VERSION_1))
    assert (tmp_path / "run.json").stat().st_mode & 0o777 == mode


def test_a_file_with_extension_1_opens_and_merges_for_good(key):
    old = vr.load(VERSION_1.with_name("extension-1.json"))
    new = vr.estimate(key, lambda u: vr.Unnormalized(u[0], jnp.log(u[0]) - 500), dim=1, n=1000)
    for est in (old, vr.merge(old, new)):
        assert_near(est, 2 / 3)
        assert_near(est.log_normalizer, np.log(0.5) - 500)


def test_a_gradient_of_version_1_merges_with_a_new_one(key):
    old = vr.load(VERSION_1.with_name("gradient-1.json"))
    merged = vr.merge(old, vr.gradient(key, lambda u, t: jnp.exp(t * u[0]), dim=1, n=1000, args=(1.0,)))
    assert merged.n == 2000
    assert_near(merged, 1.0)
