"""Tables whose rows gain cells."""

import pytest

from tests.cli.samples import X, Y, noted, rows, series

EIGENVALUE = (
    " Reading settings XML file...\n ====>   K EIGENVALUE SIMULATION   <====\n"
    "  Bat./Gen.      x            Average k\n  =========   ========   ====================\n"
    + series("{i:9}/1 {x:10.4f}", X[:20], 1)
    + series("{i:9}/1 {x:10.4f}    1.03177 +/- 0.00132", X[20:70], 21)
    + " Creating state point statepoint.70.h5...\n"
    + series("{i:9}/1 {x:10.4f}    1.03177 +/- 0.00132", X[70:], 71)
    + " Total time elapsed   = 9.7000e+00 seconds\n Combined k-effective = 1.03120 +/- 0.00020\n"
)
GROWING = {
    "a log": EIGENVALUE,
    "commas": "step,x,avg\n" + series("{i},{x}", X[:30]) + series("{i},{x},0.5", X[30:], 30),
    "quoted": '"step","x","avg"\n' + series('"{i}","{x}"', X[:30]) + series('"{i}","{x}","0.5"', X[30:], 30),
    "spaces": "# step x avg\n" + series("{i} {x}", X[:1]) + series("{i} {x} 0.5", X[1:], 1),
    "past the header": "step;x\n" + "".join(f"{i};{x}" + ";0.5" * (i // 10) + "\n" for i, x in enumerate(X)),
    "after a remark": (
        "Solver 2.1\n 4 threads\nstep x\n"
        + series("{i} {x}", X[:30])
        + "Starting active cycles\n"
        + series("{i} {x} 0.5", X[30:], 30)
    ),
}


@pytest.mark.parametrize("name", GROWING)
def test_every_row_is_read(run_whole, name):
    for flags in (["--column", "x"], []):
        report = run_whole(GROWING[name], "steady", *flags)
        assert (report["mean"], report["n"], report["columns"]) == (pytest.approx(X.mean()), 120, ["x"])
        assert noted(report, "gain cells")


def test_a_late_column_lacks_its_early_values(run_whole):
    assert "line 5: in column 'Average k', the cell is empty" in run_whole(EIGENVALUE, "mean", "--column", "average k")
    report = run_whole(EIGENVALUE, "mean", "--column", "average k", "--column", "average k +/-", "--missing", "")
    assert (report["mean"], report["n"]) == (pytest.approx([1.03177, 0.00132]), [100, 100])


def test_each_table_of_a_log_can_be_chosen(run_whole):
    content = EIGENVALUE + "  Bat./Gen.      x\n" + series("{i:9}/1 {x:10.4f}", Y[:50], 1)
    assert run_whole(content, "mean", "--column", "x")["mean"] == pytest.approx(Y[:50].mean())
    assert run_whole(content, "mean", "--column", "x", "--section", "1")["mean"] == pytest.approx(X.mean())


def test_a_quoted_cell_of_two_lines_is_not_growth(run_whole):
    content = "step,note,x,y\n" + series('{i},"take\n2",{x},0.5', X[:1]) + series("{i},plain,{x},0.5", X[1:], 1)
    report = run_whole(content, "mean", "--column", "x")
    assert report["mean"] == pytest.approx(X.mean()) and not noted(report, "gain cells")


def test_what_only_resembles_growth_is_refused(run_whole):
    blank = "step         x     avg\n" + series("{i:4} {x:17.4f}", X[:9]) + series("{i:4} {x:9.4f}  0.5000", X[9:], 9)
    assert "line 10: the row has a blank" in run_whole(blank, "mean", "--column", "x")
    decimal_commas = "step,x\n" + rows("{i},5", X[:9]) + series("{i},5,25", X[9:], 9)
    damaged_end = "step x\n" + series("{i} {x}", X) + "120 5 1.5\n"
    shrinking = "step,x,y\n" + series("{i},{x},1.5", X[:90]) + series("{i},{x}", X[90:], 90)
    for content in (decimal_commas, damaged_end, shrinking):
        assert isinstance(run_whole(content, "mean", "--column", "x"), str)
