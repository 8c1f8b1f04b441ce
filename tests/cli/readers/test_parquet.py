"""Parquet files."""

import decimal
import gzip
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxvr.cli.readers import table
from tests.cli.samples import DATES, GAPS, X, Y, noted, values


def parquet(columns):
    buffer = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), buffer, row_group_size=50)
    return buffer.getvalue().to_pybytes()


def test_runs_labels_and_an_index_are_found_as_in_text(run_whole):
    runs = pa.array(np.repeat(["a", "b", "c"], 40)).dictionary_encode()
    content = parquet({"run": runs, "step": np.arange(120) % 40, "x": X, "path": [[1, 2]] * 120})
    for packed in (content, gzip.compress(content)):
        report = run_whole(packed, "steady")
        assert (report["mean"], report["replications"], report["columns"]) == (pytest.approx(X.mean()), 3, ["x"])
    assert run_whole(content, "mean", "--where", "run=b")["mean"] == pytest.approx(X[40:80].mean())
    assert "not real numbers" in run_whole(content, "mean", "--column", "path")


@pytest.mark.parametrize(
    "column",
    [np.float32([1, 0]), np.uint8([1, 0]), [True, False], ["1.0", "0"], [decimal.Decimal("1.00"), decimal.Decimal(0)]],
)
def test_each_type_of_number(read, column):
    assert values(read(parquet({"x": column}), "x")) == [[1, 0]]


@pytest.mark.parametrize("mark", ["nan", "NA", "null", ""])
def test_a_null_needs_a_mark(run_whole, mark):
    gone = np.arange(120) % 7 == 3
    content = parquet({"x": pa.array(GAPS, mask=gone), "hit": pa.array(X > 10, mask=gone)})
    assert "row 4 of column 'x'" in run_whole(content, "mean", "--column", "x")
    report = run_whole(content, "mean", "--column", "x", "--column", "hit", "--missing", mark)
    assert report["mean"] == pytest.approx([GAPS[~gone].mean(), (X > 10)[~gone].mean()])


def test_timestamps_are_a_clock(run_whole):
    content = parquet({"when": pa.array(DATES.astype("M8[ns]"), pa.timestamp("ns", "Europe/Paris")), "x": X})
    assert noted(run_whole(content, "steady"), "--time")
    report = run_whole(content, "steady", "--time", "when")
    assert report["mean"] == pytest.approx(np.average(X[:-1], weights=GAPS[:-1]))


def test_large_labels_beside_nulls_stay_apart(run_whole):
    content = parquet({"seed": [2**60, 2**60 + 1, None] * 40, "x": Y})
    assert run_whole(content, "mean", "--where", f"seed={2**60 + 1}")["mean"] == pytest.approx(Y[1::3].mean())


def test_what_cannot_be_read_says_why(run_whole, monkeypatch):
    content = parquet({"x": X})
    assert "still being written" in run_whole(content[:-20], "mean")
    assert "no rows" in run_whole(parquet({"x": X[:0]}), "mean")
    monkeypatch.setattr(table, "MAX_VALUES", 100)
    assert "limit" in run_whole(content, "mean")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert "jaxvr[parquet]" in run_whole(content, "mean")
