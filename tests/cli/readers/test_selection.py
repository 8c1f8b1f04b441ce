"""``--where`` and ``--missing``."""

import io

import numpy as np
import pytest

from tests.cli.samples import GAPS, W, X, Y, noted, npy, rows
from tests.support import least_squares


def test_where(run_whole):
    content = "site,kind,x\n" + rows("a,1,{0}\nb,1,oops\nc,1.0,{1}\nc,2,0", X, Y)
    report = run_whole(content, "mean", "--where", "site=a", "--where", "site=c", "--where", "kind=1")
    assert report["mean"] == pytest.approx((X + Y).mean() / 2) and noted(report, "left out 240")
    assert "no row has" in run_whole(content, "mean", "--where", "site=z")
    np.save(buffer := io.BytesIO(), np.column_stack([W, np.where(X > 11, np.nan, X)]))
    report = run_whole(buffer.getvalue(), "mean", "--where", "1=2", "--missing", "nan")
    assert report["mean"] == pytest.approx(X[(W == 2) & (X <= 11)].mean())


@pytest.mark.parametrize("mark", ["-1", "-1e9", "NA", ""])
def test_marks_for_no_value(run_whole, mark):
    gone, times = np.arange(120) % 7 == 0, np.append(0, np.cumsum(GAPS[:-1]))
    content = "t,x,y\n" + rows("{0},{1},{2}", times, np.where(gone, mark, X.astype(str)), Y)
    without = run_whole(content, "steady", "--column", "x")
    assert "--missing" in (without if isinstance(without, str) else "".join(without["notes"]))
    report = run_whole(content, "steady", "--column", "x", "--column", "y", "--missing", mark)
    assert report["mean"] == pytest.approx([X[~gone].mean(), Y.mean()]) and noted(report, "18 rows")
    timed = run_whole(content, "steady", "--column", "x", "--time", "t", "--missing", mark)
    assert timed["mean"] == pytest.approx(np.average(X[:-1], weights=(GAPS * ~gone)[:-1]))
    fitted = run_whole(content, "controls", "--value", "x", "--control", "y=10", "--missing", mark)
    assert fitted["mean"] == pytest.approx(least_squares(X[~gone], Y[~gone], 10)[0])


LOOKALIKES = [(str(2**60), str(2**60 + 1)), ("7", "007"), ("1.1", "1.10"), ("1000", "1e3"), ("1e2", "1d2"), ("a", "A")]


@pytest.mark.parametrize(("first", "second"), LOOKALIKES)
def test_labels_that_are_alike_as_floats_stay_apart(run_whole, first, second):
    content = "seed,x\n" + rows(f"{first},{{0}}\n{second},{{1}}", X, Y + 10)
    for label, expected in ((first, X), (second, Y + 10)):
        assert run_whole(content, "mean", "--where", f"seed={label}")["mean"] == pytest.approx(expected.mean())
    for comment in ("", "# This line takes the file off NumPy's reader.\n"):
        assert run_whole(content + comment, "steady", "--column", "x")["replications"] == 2
        assert run_whole(content.replace("seed", "who") + comment, "steady", "--run", "who")["replications"] == 2


def test_large_integers_of_an_array_stay_apart(run_whole):
    array = np.array([(2**63 + i % 2, x) for i, x in enumerate(X)], [("seed", "u8"), ("x", "f8")])
    assert run_whole(npy(array), "mean", "--where", f"seed={2**63 + 1}")["mean"] == pytest.approx(X[1::2].mean())
    assert run_whole(npy(array), "steady", "--column", "x")["replications"] == 2


@pytest.mark.parametrize(("cell", "value"), [(f"{0.1:.18e}", "0.1"), ("0.50", ".5"), ("007", "7"), ("1000", "1e3")])
def test_a_number_that_no_row_spells_so_finds_its_other_spelling(run_whole, cell, value):
    report = run_whole("rate,x\n" + rows(f"{cell},{{0}}\n3,{{1}}", X, Y), "mean", "--where", f"rate={value}")
    assert report["mean"] == pytest.approx(X.mean()) and noted(report, f"took {cell!r}")


def test_where_names_the_labels_that_it_did_not_take(run_whole):
    content = "v,x\n" + rows(f"1.1,{{0}}\n1.10,{{1}}\n{2**60},0", X, Y)
    assert noted(run_whole(content, "mean", "--where", "v=1.1"), "also has '1.10'")
    assert "are '1.1', '1.10'" in run_whole(content, "mean", "--where", f"v={2**60 + 1}")


@pytest.mark.parametrize("flags", [["--column", "x", "--time", "t"], ["--time", "t"], ["--column", "x"], []])
def test_a_mark_that_is_also_a_time_or_a_label_leaves_those_alone(run_whole, flags):
    steps, labels, x = np.arange(120) % 40, np.arange(120) // 40, np.where(np.arange(120) % 7 == 3, 0, X)
    by_run = x.reshape(3, 40)[:, :-1] if "--time" in flags else x.reshape(3, 40)
    array = np.array(list(zip(steps, x, strict=True)), [("t", "i4"), ("x", "f8")])
    for content in (
        "t,x\n" + rows("{0},{1}", steps, x),
        "run,t,x\n" + rows("{0},{1},{2}", labels, steps, x),
        npy(array),
    ):
        report = run_whole(content, "steady", *flags, "--missing", "0")
        assert report["replications"] == 3
        assert report["mean"] == pytest.approx(np.mean([run[run != 0].mean() for run in by_run]))


def test_an_index_that_holds_the_mark_is_still_an_index(run_whole):
    report = run_whole("trial,x\n" + rows("{i},{0}", X), "mean", "--missing", "99")
    assert (report["columns"], report["n"]) == (["x"], 120)


def test_a_row_with_no_time_hides_no_new_run(run_whole):
    one_run = rows("{i},{0}", X) + "NA,50\n"
    report = run_whole("t,x\n" + 2 * one_run, "steady", "--time", "t", "--missing", "NA")
    assert (report["replications"], report["mean"]) == (2, pytest.approx(X[:-1].mean()))
    assert noted(report, "2 rows with no value in 't'")
