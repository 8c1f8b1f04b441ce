"""``jaxvr mean``."""

import io
import sys

import numpy as np
import pytest
from scipy import stats

from jaxvr.cli.main import main
from tests.cli.samples import Z, rows, series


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


def test_a_quantile_of_trials(run, write, capsys):
    generator = np.random.default_rng(0)
    u = generator.uniform(size=4000)
    content = "x,u,w\n" + rows("{0},{1},{2}", -np.log1p(-u), u, 2 * u)
    plain = run(content, "--column", "x", "--quantile", "0.9", command="mean")
    controlled = run(content, "--value", "x", "--control", "u=0.5", "--quantile", "0.9", command="controls")
    weighted = run(content, "--column", "u", "--weights", "w", "--quantile", "0.9", command="mean")
    for report, truth in ((plain, np.log(10)), (controlled, np.log(10)), (weighted, 0.9**0.5)):
        assert report["ok"] and report["quantile"] == 0.9
        assert abs(report["mean"] - truth) < 4 * report["stderr"] < 0.3
    assert controlled["stderr"] < plain["stderr"]
    assert main(["mean", write(content), "--column", "x", "--quantile", "0.9"]) == 0
    assert main(["mean", write(content), "--column", "x", "--column", "u", "--quantile", "0.9"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("0.9 quantile") == 2 and "mean" not in printed.lower().split()


@pytest.mark.parametrize("flags", [["95"], ["nan"], ["0"], ["0.5", "--quantile", "0.9"]])
def test_a_quantile_needs_one_probability(flags, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["mean", "file", "--quantile", *flags])
    assert "argument --quantile" in capsys.readouterr().err


def test_the_warning_of_dependence_is_printed(write, capsys):
    assert main(["mean", write(series("{x}", Z.repeat(3)))]) == 0
    assert any(
        line.startswith("Warning:") and "not independent" in line for line in capsys.readouterr().out.splitlines()
    )
