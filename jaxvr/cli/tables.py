"""TRANSITIONAL."""

from jaxvr.cli.readers.files import read_table
from jaxvr.cli.readers.table import ReadRequest, Table


def read(path: str, outputs: list[str]) -> Table:  # TRANSITIONAL
    return read_table(path, ReadRequest(outputs))
