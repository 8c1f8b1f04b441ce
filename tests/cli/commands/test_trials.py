"""``jaxvr mean``."""

import io
import sys

import numpy as np
import pytest
from scipy import stats

from jaxvr.cli.main import main
from tests.cli.samples import Z, series


def test_independent_trials_several_columns_and_standard_input(run, monkeypatch, capsys):
    table = "trial,x,y\n" + "".join(f"{i},{x},{2 * x}\n" for i, x in enumerate(Z))
    report = run(table, "--column", "y", "--column", "x", "--group-size", "2", command="mean")
    assert report["columns"] == ["y", "x"]
    assert report["stderr"] == pytest.approx(stats.sem(Z.reshape(-1, 2).mean(1)) * np.array([2, 1]))
    assert run(table, "--column", "x", "--column", "y", "--warmup", "0")["mean"] == pytest.approx(
        [Z.mean(), 2 * Z.mean()]
    )
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(table.encode())))
    assert main(["mean", "-", "--column", "x"]) == 0
    assert f"{Z.mean():.3f} ±" in capsys.readouterr().out


def test_rows_that_are_not_independent_trials_are_flagged(run):
    assert run(series("{x}"), command="mean")["ok"]
    assert "not independent" in run(series("{x}", Z.repeat(3)), command="mean")["warnings"][0]
    assert run(series("{x}", Z.repeat(3)), "--group-size", "3", command="mean")["ok"]


def test_several_columns_print_as_one_table(tmp_path, capsys):
    (tmp_path / "x.csv").write_text("x,y\n" + series("{x},2"))
    assert main(["mean", str(tmp_path / "x.csv"), "--column", "x", "--column", "y"]) == 0
    head, first, second, warning = capsys.readouterr().out.splitlines()
    assert head.split()[:2] == ["column", "mean"]
    assert first.split()[:3] == ["'x'", f"{Z.mean():.3f}", f"{stats.sem(Z):.3f}"]
    assert len(head) == len(first) == len(second)
    assert warning.startswith("Warning: 'y': No variation")
