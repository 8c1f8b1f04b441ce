import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxvr.cli import columns, tables
from jaxvr.cli.text import InputError


@pytest.fixture
def read(tmp_path):
    def read(content, *wanted, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tables.read(str(path), wanted, **options)

    return read


def values(table):
    return [column.tolist() for column in table.columns.values()]


def npy(array, **options):
    np.save(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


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
        ("t;x\n0;1.082,71\n1;2.000,5\n", 2, "1.082,71"),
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
    assert values(read("wait\n2,5\n1,25\n")) == values(read("2,5\n1,25\n", mark=",")) == [[2.5, 1.25]]
    assert values(read("2,5\n1,25\n", mark=".")) == [[2, 1], [5, 25]]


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


def test_an_index_is_never_taken_for_output(read):
    assert columns.outputs(read("a,b\n5.5,10\n1.5,20\n2.5,30\n"), wide=False)[0] == [0]
    assert columns.outputs(read("time,a,b\n0.1,5,1\n0.5,1,7\n0.6,2,3\n"), wide=True)[0] == [1, 2]
    with pytest.raises(InputError, match="looks like an index"):
        columns.outputs(read("0\n1\n2\n3\n"), wide=False)
    with pytest.raises(InputError, match="--column"):
        columns.outputs(read("a,b\n5.5,1\n1.5,7\n2.5,3\n"), wide=False)


def test_a_file_past_the_limit_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="past the limit"):
        read("1.5\n" * 3)
