"""Choosing the output when no column is named."""

import pytest

from jaxvr.cli.columns.outputs import choose_outputs
from jaxvr.cli.messages import InputError


def outputs_of(table, wide):
    return choose_outputs(table.requested, table.names, wide, [])


def test_an_index_is_never_taken_for_output(read):
    assert outputs_of(read("a,b\n5.5,10\n1.5,20\n2.5,30\n"), wide=False) == [0]
    assert outputs_of(read("time,a,b\n0.1,5,1\n0.5,1,7\n0.6,2,3\n"), wide=True) == [1, 2]
    with pytest.raises(InputError, match="looks like an index"):
        outputs_of(read("0\n1\n2\n3\n"), wide=False)
    with pytest.raises(InputError, match="--column"):
        outputs_of(read("a,b\n5.5,1\n1.5,7\n2.5,3\n"), wide=False)
