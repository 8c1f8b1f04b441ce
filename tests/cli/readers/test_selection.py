"""``--where`` and ``--missing``."""

import io

import numpy as np
import pytest

from tests.cli.samples import GAPS, W, X, Y, noted, rows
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
