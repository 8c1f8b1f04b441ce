"""The limits on the size of a file."""

import gzip

import pytest

from jaxvr.cli.messages import InputError
from jaxvr.cli.readers import streams


def test_a_file_past_the_limit_is_refused_unread(read, monkeypatch):
    monkeypatch.setattr(streams, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="past the limit"):
        read("1.5\n" * 3)


def test_a_line_past_the_limit_is_refused(run_whole):
    content = b"x\n1\n" + b"1 " * (streams.MAX_LINE_BYTES // 2 + 1)
    for packed in (content, gzip.compress(content, 1)):
        assert "line 3: the line is longer" in run_whole(packed, "mean")
