"""Text tables as people save them, and what is refused."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxvr.cli.messages import InputError
from tests.cli.samples import DATES, GAPS, X, Y, noted, npy, rows, values


@settings(max_examples=200, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(
    data=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=20),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("  ", "."), (", ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    above=st.sampled_from(["", "# ", "Run 7 of the big study\n", "# made by us\n@ title\n"]),
)
def test_what_was_written_comes_back(read, data, style, encoding, newline, above):
    rows = [("Zeit", "Größe"), *([repr(x).replace(".", style[1]) for x in row] for row in data)]
    text = (above + "\n".join(map(style[0].join, rows))).replace("\n", newline)
    assert values(read(text.encode(encoding), "zeit", "GRÖßE")) == np.transpose(data).tolist()


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("1.5\n2.5\n", "1"),
        ("x;wait\n0;1,5\n0;2,5\n", "wait"),
        ('My results,,\n,,\nstep,note,wait\n0,"a, b",1.5\n,,\n1,"two\nlines",2.5\n', "wait"),
        ('@ s0 legend "Total Energy"\n0 1.5\n1 2.5 # a remark\n', "total energy"),
        ("#! FIELDS time d1\n 0 0.15D+01\n 1 2.5\n", "d1"),
        ("time (s)   wait (s)\n0 1.5\n1 2.5\n", "wait (s)"),
        ("10 runs of the queue\nt 1/T\n0 1.5\n1 2.5\n", "1/T"),
        ("t,wait\ns,min\n0,1.5\n1,2.5\n", "wait"),
        (",0,1\n0,9.5,1.5\n1,8.5,2.5\n", "1"),
        ("0,1\n9.5,1.5\n8.5,2.5\n", "1"),
        ('"wait"\n"1" 1.5\n"2" 2.5\n', "wait"),
        ("when,wait\n2026-01-01 10:00,1.5\n2026-01-01 10:01,2.5\n", "wait"),
        ('t,wait\n0,"1,5"\n1,"2,5"\n', "wait"),
        (npy(np.float32([[0, 1.5], [1, 2.5]])), "2"),
        (npy(np.array([(0, 1.5), (1, 2.5)], [("t", "i4"), ("wait", ">f8")])), "Wait"),
    ],
)
def test_files_as_people_save_them(read, content, wanted):
    assert values(read(content, wanted)) == [[1.5, 2.5]]


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        ("t,x\n0,1.5\n1,oops\n2,3.5\n", 3, "'oops' is not a finite number"),
        ("t,x\n0,oops\n1,1.5\n2,3.5\n", 2, "'oops'"),
        ("t,x\n0,1.5\n1,\n2,3.5\n", 3, "empty"),
        ("x\nNaN\n1.5\n2.5\n", 2, "'NaN'"),
        ("x\n1.5\n#DIV/0!\n2.5\n", 3, "#DIV/0!"),
        ("x\n1.5\n1_000\n", 3, "1_000"),
        ("x\n1.5\n1e999\n", 3, "1e999"),
        ("t x\n0 1.5\n1 2.5\n2 3.5\n3\n", 5, "1 cells"),
        ("t,x\n0,1.5\n1,2,5\n2,3.5\n3,4.5\n", 3, "3 cells"),
        ("t,x\n0,1.5\n1,2.5\nt,y\n2,3.5\n", 5, "no longer has 'x'"),
        ('t,x,note\n0,1.5,"open\n1,2.5,b\n2,3.5,c\n', 2, "quotation"),
        ("t;x\n0;1,5\n1;1.234\n", 3, "decimal mark"),
        ("t\tx\n0\t1,234\n1\t12,345\n", 2, "thousands"),
        ("1,5\n2,25\n", 1, "two columns or one"),
        ("t,x\n", 1, "no number"),
        ("day,x\nMon,1.5\nTue,2.5\nTotal,4.0\n", 4, "a total"),
        ("x\nabout 1.5\n2.5\n3.5\n", 2, "about 1.5"),
        ("t;x\n0;1.08.2,71\n1;2.000,5\n", 2, "1.08.2,71"),
        ("", None, "no rows"),
        (b"PK\x03\x04\x00", None, "not a text table"),
        (npy(np.array([{}]), allow_pickle=True), None, "Pickles"),
        (npy(np.arange(9.0))[:-8], None, "not a whole"),
        (npy(np.array([1, np.nan])), None, "row 2"),
        (npy(np.ones((2, 2, 2))), None, "shape"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named_with_its_line(read, content, line, words):
    with pytest.raises(InputError, match=words) as caught:
        read(content)
    assert caught.value.line == line


def test_one_column_with_decimal_commas(read):
    assert values(read("wait\n2,5\n1,25\n")) == values(read("2,5\n1,25\n", decimal_mark=",")) == [[2.5, 1.25]]
    assert values(read("2,5\n1,25\n", decimal_mark=".")) == [[2, 1], [5, 25]]


def test_a_wide_column_may_end_early_but_has_no_gaps(read):
    assert values(read("a,b\n1.5,2.5\n3.5,4.5\n5.5,\n", ragged=True)) == [[1.5, 3.5, 5.5], [2.5, 4.5]]
    with pytest.raises(InputError, match="goes on"):
        read("a,b\n1.5,2.5\n3.5,\n5.5,1.5\n", ragged=True)


def test_a_title_is_reported_and_a_missing_or_doubled_name_refused(read):
    assert read("Results\nt,x\n0,1.5\n").notes == ["line 1 read as a title, not as data"]
    with pytest.raises(InputError, match="The columns are 't', 'x'"):
        read("t,x\n0,1.5\n", "y")
    with pytest.raises(InputError, match="all called"):
        read("x,x\n0,1.5\n", "x")


@pytest.mark.parametrize("units", ["s,m/s,-", "[ps],[K],[-]", "min,kg,widgets", ",(m),"])
def test_a_column_keeps_its_name_above_a_row_of_units(run_whole, units):
    found = run_whole(f"step,x,weight\n{units}\n" + rows("{i},{0},{i}", X), "mean", "--column", "x")
    assert found["columns"] == ["x"] and any("--weights" in note for note in found["notes"])


def test_true_and_false(run_whole):
    words = np.where(X > 10, ["True", "TRUE", "true"] * 40, ["False", "false", "FALSE"] * 40)
    for content in ("hit\n" + rows("{0}", words), "hit,y\n" + rows("{0},{1}", words, Y)):
        assert run_whole(content, "mean", "--column", "hit")["mean"] == pytest.approx(np.mean(X > 10))
    assert run_whole(content, "mean")["mean"] == pytest.approx(Y.mean())
    assert run_whole(content, "mean", "--where", "hit=true")["mean"] == pytest.approx(Y[X > 10].mean())


def test_dates_with_zones_that_change(run_whole):
    zoned = [f"{date}Z" if j < 50 else f"{date + 7200}+02:00" for j, date in enumerate(DATES)]
    spaced = [str(date).replace("T", " ") for date in DATES]
    for content in ("when,x\n" + rows("{0},{1}", zoned, X), "when x\n" + rows("{0} {1}", spaced, X)):
        assert run_whole(content, "steady", "--time", "when")["mean"] == pytest.approx(
            np.average(X[:-1], weights=GAPS[:-1])
        )
    assert noted(run_whole("when,x\n" + rows("{0},{1}", zoned, X), "steady"), "--time")
    assert "line 2" in run_whole("when,x\n2024-01-01T00:00Z,\n" + rows("{0},{1}", zoned, X), "steady")
    assert "line 122" in run_whole(
        "when,x\n" + rows("{0},{1}", zoned, X) + "2025-01-01,1\n", "steady", "--time", "when"
    )


@pytest.mark.parametrize("delimiter", ["\t", ", ", " | ", " ; "])
def test_a_label_with_a_space_and_a_number_is_one_cell(read, delimiter):
    content = "date,site,run,x,hit\n" + rows("2024-03-30,site 1 of 2,0,{0},True", X)
    assert values(read(content.replace(",", delimiter), "x")) == [X.tolist()]


def test_a_code_fence_and_colours_are_left_out(read):
    assert values(read("```csv\nt,x\n0,1.5\n1,2.5\n```\n", "x")) == [[1.5, 2.5]]
    assert values(read("\x1b[1mt x\x1b[0m\n0 \x1b[32m1.5\x1b[0m\n1 2.5\n", "x")) == [[1.5, 2.5]]
