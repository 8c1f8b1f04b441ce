import json

import pytest

from jaxvr.cli.main import main
from jaxvr.cli.readers.files import read_table
from jaxvr.cli.readers.table import ReadRequest


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="output"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write


@pytest.fixture
def read(write):
    """Read such content as a table."""
    return lambda content, *outputs, **options: read_table(write(content), ReadRequest(outputs, **options))


@pytest.fixture
def call(capsys):
    """Run the command, and return its JSON report or else its error."""

    def call(*words):
        status = main([*words, "--json"])
        printed = capsys.readouterr()
        return json.loads(printed.out) if status == 0 else printed.err

    return call


@pytest.fixture
def run(call, write):
    """Run a command on such content."""
    return lambda content, *flags, command="steady": call(command, write(content), *flags)


@pytest.fixture
def run_whole(run):
    """Run a command on such content, deleting no warm-up."""

    def run_whole(content, command, *flags):
        no_warmup = ["--warmup", "0"] if command == "steady" else []
        return run(content, *flags, *no_warmup, command=command)

    return run_whole
