"""The shapes of files that need a flag, or a step of their own. Each mean is checked against NumPy's."""

import gzip
import io
import json

import numpy as np
import pytest

from jaxvr.cli import source
from jaxvr.cli.main import main
from tests.support import least_squares

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(10, 1, (2, 120)).round(4)
W, GAPS = RANDOM.integers(1, 6, 120), RANDOM.integers(1, 5000, 120)
DATES = np.datetime64("2024-03-30T12:00:00") + np.append(0, np.cumsum(GAPS[:-1]))


@pytest.fixture
def jaxvr(capsys, tmp_path):
    def run(content, command, *flags):
        (path := tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        code = main([command, str(path), *flags, *["--warmup", "0"] * (command == "steady"), "--json"])
        out, error = capsys.readouterr()
        return json.loads(out) if code == 0 else error

    return run


def rows(form, *columns):
    return "".join(form.format(*cells, i=i) + "\n" for i, cells in enumerate(zip(*columns, strict=True)))


def noted(report, words):
    return any(words in note for note in report["notes"])


SHAPES = {
    "dashes": "step x\n---- ----\n" + rows("{i} {0}", X),
    "short dashes": "step,x\n-,-\n" + rows("{i},{0}", X),
    "a rule and units": "step x\n[1] [m/s]\n=========\n" + rows("{i} {0}", X) + "---------\n",
    "markdown": "| step | x |\n|---|--:|\n" + rows("| {i} | {0} |", X),
    "tags": "Info: 5 atoms\nTITLE: step x\n" + rows("DATA: {i} {0}\nTIMING: {i} 0.5 0.25\nwrote step {i}", X),
    "bare tags": "starting 2 threads\nOUT step x\n" + rows("OUT {i} {0}\nsaved to disk at step {i}", X),
    "agents": "step,x,agent\n" + rows("{i},{0},1\n{i},{0},2\n{i},{0},3", X),
}
BLOCKS = {
    "as wide as their rows": "# TimeStep Number-of-rows\n# Row x\n" + rows("{i}00 2\n1 {1}\n2 {0}", X, Y),
    "narrower": "# Timestep Chunks Total\n# Row c n x\n" + rows("{i} 2 9\n  1 0.5 4 {1}\n  2 1.5 5 {0}", X, Y),
    "that do not count": "Row x y\n" + rows("step {i}\n1 {1} 0\n2 {0} 0\n3 {1} 0", X, Y),
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes(jaxvr, name):
    report = jaxvr(SHAPES[name], "steady", "--column", "x")
    assert (report["mean"], report["n"]) == (pytest.approx(X.mean()), 120) and report["notes"]


@pytest.mark.parametrize("name", BLOCKS)
def test_blocks_are_told_apart_and_never_pooled_in_silence(jaxvr, name):
    assert jaxvr(BLOCKS[name], "steady", "--column", "x", "--where", "row=2")["mean"] == pytest.approx(X.mean())
    assert "--where" in jaxvr(BLOCKS[name], "steady", "--column", "x")


def test_true_and_false(jaxvr):
    words = np.where(X > 10, ["True", "TRUE", "true"] * 40, ["False", "false", "FALSE"] * 40)
    for content in ("hit\n" + rows("{0}", words), "hit,y\n" + rows("{0},{1}", words, Y)):
        assert jaxvr(content, "mean", "--column", "hit")["mean"] == pytest.approx(np.mean(X > 10))
    assert jaxvr(content, "mean")["mean"] == pytest.approx(Y.mean())
    assert jaxvr(content, "mean", "--where", "hit=true")["mean"] == pytest.approx(Y[X > 10].mean())


def test_dates_with_zones_that_change(jaxvr):
    zoned = [f"{date}Z" if j < 50 else f"{date + 7200}+02:00" for j, date in enumerate(DATES)]
    spaced = [str(date).replace("T", " ") for date in DATES]
    for content in ("when,x\n" + rows("{0},{1}", zoned, X), "when x\n" + rows("{0} {1}", spaced, X)):
        assert jaxvr(content, "steady", "--time", "when")["mean"] == pytest.approx(
            np.average(X[:-1], weights=GAPS[:-1])
        )
    assert noted(jaxvr("when,x\n" + rows("{0},{1}", zoned, X), "steady"), "--time")
    assert "line 2" in jaxvr("when,x\n2024-01-01T00:00Z,\n" + rows("{0},{1}", zoned, X), "steady")
    assert "line 122" in jaxvr("when,x\n" + rows("{0},{1}", zoned, X) + "2025-01-01,1\n", "steady", "--time", "when")


def test_weights(jaxvr):
    content, mean = "weight,x,y\n" + rows("{0},{1},{2}", W, X, Y), np.average(X, weights=W)
    for command in ("steady", "mean"):
        assert noted(jaxvr(content, command, "--column", "x"), "--weights")
        assert (report := jaxvr(content, command, "--column", "x", "--weights", "weight"))["mean"] == pytest.approx(
            mean
        )
    assert report["stderr"] == pytest.approx(np.sqrt(((W * (X - mean)) ** 2).sum() * 120 / 119) / W.sum())
    assert "negative" in jaxvr(content + "-1,2,3\n", "mean", "--column", "x", "--weights", "weight")


@pytest.mark.parametrize("mark", ["-1", "-1e9", "NA", ""])
def test_marks_for_no_value(jaxvr, mark):
    gone, times = np.arange(120) % 7 == 0, np.append(0, np.cumsum(GAPS[:-1]))
    content = "t,x,y\n" + rows("{0},{1},{2}", times, np.where(gone, mark, X.astype(str)), Y)
    without = jaxvr(content, "steady", "--column", "x")
    assert "--missing" in (without if isinstance(without, str) else "".join(without["notes"]))
    report = jaxvr(content, "steady", "--column", "x", "--column", "y", "--missing", mark)
    assert report["mean"] == pytest.approx([X[~gone].mean(), Y.mean()]) and noted(report, "18 rows")
    timed = jaxvr(content, "steady", "--column", "x", "--time", "t", "--missing", mark)
    assert timed["mean"] == pytest.approx(np.average(X[:-1], weights=(GAPS * ~gone)[:-1]))
    fitted = jaxvr(content, "controls", "--value", "x", "--control", "y=10", "--missing", mark)
    assert fitted["mean"] == pytest.approx(least_squares(X[~gone], Y[~gone], 10)[0])


def test_ordinary_columns_get_no_note_of_a_mark(jaxvr):
    columns = np.maximum(X - 10, 0), RANDOM.poisson(3, 120) - 1, RANDOM.pareto(1.5, 120), RANDOM.choice([-1, 1], 120)
    assert not any(noted(jaxvr("x\n" + rows("{0}", x), "mean"), "--missing") for x in columns)


def test_where(jaxvr):
    content = "site,kind,x\n" + rows("a,1,{0}\nb,1,oops\nc,1.0,{1}\nc,2,0", X, Y)
    report = jaxvr(content, "mean", "--where", "site=a", "--where", "site=c", "--where", "kind=1")
    assert report["mean"] == pytest.approx((X + Y).mean() / 2) and noted(report, "left out 240")
    assert "no row has" in jaxvr(content, "mean", "--where", "site=z")
    np.save(buffer := io.BytesIO(), np.column_stack([W, np.where(X > 11, np.nan, X)]))
    report = jaxvr(buffer.getvalue(), "mean", "--where", "1=2", "--missing", "nan")
    assert report["mean"] == pytest.approx(X[(W == 2) & (X <= 11)].mean())


def test_a_line_past_the_limit_is_refused(jaxvr):
    content = b"x\n1\n" + b"1 " * (source.MAX_LINE // 2 + 1)
    for packed in (content, gzip.compress(content, 1)):
        assert "line 3: the line is longer" in jaxvr(packed, "mean")


@pytest.mark.parametrize("units", ["s,m/s,-", "[ps],[K],[-]", "min,kg,widgets", ",(m),"])
def test_a_column_keeps_its_name_above_a_row_of_units(jaxvr, units):
    found = jaxvr(f"step,x,weight\n{units}\n" + rows("{i},{0},{i}", X), "mean", "--column", "x")
    assert found["columns"] == ["x"] and any("--weights" in note for note in found["notes"])
