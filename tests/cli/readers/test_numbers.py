"""Separators of thousands, and other spellings of numbers."""

import numpy as np
import pytest

from jaxvr.cli.messages import InputError
from tests.cli.samples import GAPS, X, rows, values

AMOUNTS = np.round(X * GAPS / 7, 2)


def grouped(numbers, separator, mark=".", decimals=2):
    return [f"{x:,.{decimals}f}".translate({ord(","): separator, ord("."): mark}) for x in numbers]


@pytest.mark.parametrize(
    ("form", "separator", "mark"),
    [
        ('{i},"{0}"', ",", "."),
        ("{i}\t{0}", ",", "."),
        ("{i} {0}", ",", "."),
        ("{i};{0}", ",", "."),
        ("{i};{0}", ".", ","),
        ("{i};{0}", " ", ","),
        ("{i};{0}", "'", "."),
        ("{i},{0}", " ", "."),
        ("{i}\t{0}", "\u202f", ","),
        ("{i} {0}", "\u00a0", "."),
    ],
)
def test_thousands_with_decimals(read, form, separator, mark):
    table = read(form.format("x", i="step") + "\n" + rows(form, grouped(AMOUNTS, separator, mark)), "x")
    assert values(table) == [AMOUNTS.tolist()] and "thousands" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("t\tx\n0\t1,234\n1\t1,234,567\n", [1234, 1234567]),
        ("t\tx\n0\t1.234\n1\t-1.234.567\n", [1234, -1234567]),
        ("t\tx\n0\t1,234\n1\t12,34,567\n", [1234, 1234567]),
        ('t,x\n0.5,"1,234"\n1.5,87\n', [1234, 87]),
        ("t;x\n0,5;1.234\n1,5;87\n", [1234, 87]),
        ("t;x\n0;1.082,71\n1;2.000,5\n", [1082.71, 2000.5]),
        ("x\n3,037.7\n987.5\n1,200.5\n", [3037.7, 987.5, 1200.5]),
        ("t\tx\n" + "0\t1,234\n" * 500 + "1\t1,234.5\n", [1234] * 500 + [1234.5]),
        ("t\tx\n0\t1.234\n1\t87.000\n", [1.234, 87]),
        ("t;x\n0;1,234\n1;5,678\n", [1.234, 5.678]),
        ("host\tx\n192.168.100.200\t1.234\n192.168.100.201\t5.678\n", [1.234, 5.678]),
        ("t,x\n0,1.5\n1,２．５\n", [1.5, 2.5]),
    ],
    ids=range(12),
)
def test_what_the_file_settles(read, content, expected):
    assert values(read(content, "x")) == [expected]


@pytest.mark.parametrize(("separator", "decimal_mark"), [(",", "."), (".", ",")])
def test_whole_numbers_that_may_be_decimals_need_the_users_word(read, separator, decimal_mark):
    content = "step\tx\n" + rows("{i}\t{0}", grouped(GAPS, separator, decimals=0))
    with pytest.raises(InputError, match="may mark decimals or thousands"):
        read(content, "x")
    assert values(read(content, "x", decimal_mark=decimal_mark)) == [GAPS.tolist()]
    assert values(read(content, "x", decimal_mark=separator)) == [np.where(GAPS < 1000, GAPS, GAPS / 1000).tolist()]


@pytest.mark.parametrize(
    "cells", [["1,234.5", "1.234,5"], ["1,234.5", "1,23.5"], ["1.234,5", "0.5"], ["1,234.5", "2,5"]]
)
def test_separators_that_contradict_each_other_are_refused(read, cells):
    with pytest.raises(InputError) as caught:
        read("t\tx\n" + rows("{i}\t{0}", cells), "x")
    assert caught.value.line == 3


def test_a_counter_with_thousands_still_tells_the_runs_apart(run_whole):
    steps = grouped(np.arange(120) % 40 * 100, ".", decimals=0)
    report = run_whole("step;x\n" + rows("{0};{1}", steps, grouped(X, ".", ",", 4)), "steady", "--column", "x")
    assert (report["replications"], report["mean"]) == (3, pytest.approx(X.mean()))
