"""Reading the CODA files of BUGS and JAGS.

A chain's file has the columns iteration and value, with all its variables one below another. An index file, which the
chains share, has a line for each variable: its name, its first row and its last row.
"""

import os
import re
from collections.abc import Sequence

import numpy as np

from jaxvr.cli.messages import InputError, counted, quoted
from jaxvr.cli.readers import streams
from jaxvr.cli.readers.arrays import table_from_arrays
from jaxvr.cli.readers.names import match_columns
from jaxvr.cli.readers.table import ReadRequest, Table
from jaxvr.cli.readers.text.lines import iterate_lines, to_utf8
from jaxvr.cli.readers.text.reader import read_text

# From the name of a chain's file to that of its index, as JAGS and OpenBUGS, R2WinBUGS and classic BUGS write them.
_INDEX_NAMES = {
    r"(.*)chain_?\d+(\.\w+)": r"\1index\2",
    r"(.*coda)\d+(\.\w+)": r"\1index\2",
    r"(.*?)\d*\.out": r"\1.ind",
}
_INDEX_LINE = re.compile(r'\s*"?([^\W\d][^"]*?)"?\s+(\d{1,12})\s+(\d{1,12})\s*')
_MAX_INDEX_BYTES = 2**22
_NOT_FINITE = ("NA", "NaN", "Inf", "-Inf")


def _parse_index(data: bytes) -> dict[str, range] | None:
    """The rows of each variable, from 0, or None if this is not an index whose variables follow on one another."""
    variables = {}
    end = 0
    for line in iterate_lines(to_utf8(data)):
        match = _INDEX_LINE.fullmatch(line.text)
        if not match or match[1] in variables or not int(match[2]) == end + 1 <= int(match[3]):
            return None
        variables[match[1]] = range(end, int(match[3]))
        end = int(match[3])
    return variables or None


def _load_index(path: str) -> dict[str, range] | None:
    """Only a regular file is tried, since a pipe can be read just once."""
    if not os.path.isfile(path) or os.path.getsize(path) > _MAX_INDEX_BYTES:
        return None
    try:
        return _parse_index(streams.read_bytes(path))
    except InputError:
        return None


def find_index_among(paths: Sequence[str]) -> str | None:
    """The index, if the user has named exactly one with the chains, as CODA*.txt does."""
    indices = [path for path in paths if _load_index(path)] if len(paths) > 1 else []
    return indices[0] if len(indices) == 1 else None


def find_index_beside(path: str) -> str | None:
    """The index in the folder of a chain's file, by their names."""
    folder, name = os.path.split(path)
    name = name.casefold().removesuffix(".gz")
    matches = ((re.fullmatch(chain, name), index) for chain, index in _INDEX_NAMES.items())
    index_names = {match.expand(index) for match, index in matches if match}
    try:
        neighbours = sorted(os.listdir(folder or ".")) if index_names else []
    except OSError:
        return None
    candidates = (
        os.path.join(folder, each) for each in neighbours if each.casefold().removesuffix(".gz") in index_names
    )
    return next(filter(_load_index, candidates), None)


def refuse_chain_without_index(path: str, data: bytes) -> None:
    """Read as a plain table, its variables would pass for runs of one output, and be pooled."""
    if not re.search(r"coda(chain)?_?\d", os.path.basename(path), re.IGNORECASE):
        return
    rows = (line.text.split() for line in iterate_lines(to_utf8(data)))
    first = next(rows, [])
    if len(first) == 2 and first[0].isdecimal() and any(cells[0] == first[0] for cells in rows):
        raise InputError(
            "this looks like a CODA chain of several variables, but its index is not beside it. "
            "Put the index there, or name it after the chains of `jaxvr steady`"
        )


def read_chain(data: bytes, index_path: str, request: ReadRequest) -> Table:
    """A table with the column 'iteration', and one for each variable."""
    variables = _load_index(index_path) or {}
    stacked = read_text(data, ReadRequest(missing=_NOT_FINITE, decimal_mark=request.decimal_mark))
    row_count = sum(map(len, variables.values()))
    if list(stacked.requested) != [0, 1] or len(stacked.requested[0]) != row_count:
        raise InputError(
            f"the CODA index {index_path} describes {counted(row_count, 'row')} of an iteration and a value, but this "
            "file has others. If it is of another run, move it away"
        )
    iterations, values = stacked.requested.values()
    aliases = [["iteration"], *([name] for name in variables)]
    rows = {j: slice(each.start, each.stop) for j, each in enumerate(variables.values(), 1)}
    named = [j for name in request.named_columns for j in match_columns(name, aliases) if j in rows]
    chosen = (named or [1]) if request.outputs else list(rows)
    steps = iterations[rows[chosen[0]]]
    if not all(np.array_equal(iterations[rows[j]], steps) for j in chosen):
        raise InputError(
            f"{quoted(*(aliases[j][0] for j in chosen))} were not all saved at the same iterations. "
            "Take one at a time with --column"
        )
    table = table_from_arrays({0: steps} | {j: values[rows[j]] for j in chosen}, aliases, request)
    table.notes += [*stacked.notes, f"read its variables by the CODA index {index_path}"]
    return table
