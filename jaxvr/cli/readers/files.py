"""Reading a file of any supported format as a table."""

from jaxvr.cli.messages import quoted
from jaxvr.cli.readers import coda, formats, streams
from jaxvr.cli.readers.names import find_column
from jaxvr.cli.readers.npy import read_npy
from jaxvr.cli.readers.parquet import read_parquet
from jaxvr.cli.readers.table import ReadRequest, Table, check_size
from jaxvr.cli.readers.text.reader import read_text


def read_table(path: str, request: ReadRequest) -> Table:
    """Read a file, or standard input for "-". No row is left out without a note."""
    table = _read_by_format(path, streams.read_bytes(path), request)
    check_size(sum(map(len, table.requested.values())))
    if request.outputs:
        positions = [find_column(name, table.aliases) for name in request.outputs]
        table.requested = {j: table.requested[j] for j in positions}
    else:
        _keep_possible_outputs(table, request)
    return table


def _read_by_format(path: str, data: bytes, request: ReadRequest) -> Table:
    if formats.is_npy(path, data):
        return read_npy(data, request)
    if formats.is_parquet(data):
        return read_parquet(data, request)
    index_path = request.coda_index or coda.find_index_beside(path)
    if index_path:
        return coda.read_chain(data, index_path, request)
    coda.refuse_chain_without_index(path, data)
    return read_text(data, request)


def _keep_possible_outputs(table: Table, request: ReadRequest) -> None:
    """Drop from the requested columns those that a flag names for another purpose."""
    reserved = {find_column(name, table.aliases) for name in request.auxiliary}
    reserved |= request.conditions(table.aliases).keys()
    accounted_for = reserved | table.requested.keys()
    textual = [aliases[0] for j, aliases in enumerate(table.aliases) if aliases and j not in accounted_for]
    if textual:
        table.notes.append(f"left out {quoted(*textual)}, without numbers")
    table.requested = {j: column for j, column in table.requested.items() if j not in reserved} or table.requested
