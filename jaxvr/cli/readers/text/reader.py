"""Reading a text file as a table: from its lines to cells, and from those to numbers."""

import contextlib
import gc
from collections.abc import Iterator

import numpy as np

from jaxvr.cli.messages import InputError, counted
from jaxvr.cli.readers import selection
from jaxvr.cli.readers.names import display_names
from jaxvr.cli.readers.table import Columns, ReadRequest, Table
from jaxvr.cli.readers.text import blocks, cut_rows, logs, rewrites, tagged_logs
from jaxvr.cli.readers.text.adaptation import mark_adaptation
from jaxvr.cli.readers.text.cells import NUMBER_LIKE
from jaxvr.cli.readers.text.clean import read_if_clean
from jaxvr.cli.readers.text.growing_rows import read_growing_table
from jaxvr.cli.readers.text.lines import TextLine, is_comment, iterate_lines, to_utf8
from jaxvr.cli.readers.text.numbers import NumberParser
from jaxvr.cli.readers.text.rows import TextColumns, split_columns
from jaxvr.cli.readers.text.separators import Separators
from jaxvr.cli.readers.text.table_format import TableFormat, detect_format


def read_text(data: bytes, request: ReadRequest) -> Table:
    notes: list[str] = []
    data = cut_rows.drop_cut_last_line(to_utf8(data), notes)
    table = read_if_clean(data, request)
    if table is None:
        with _garbage_collection_paused():
            table = _read_any(data, request)
    table.notes += notes
    return table


@contextlib.contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Lines and rows hold no cycles, and the collector's passes over them would take a third of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _extract_table(lines: list[TextLine], request: ReadRequest, notes: list[str]) -> list[TextLine]:
    """Rewrite a program's output as a plain table, with one row to a line. Each step notes what it changes."""
    lines = rewrites.drop_code_fence(lines)
    grown = read_growing_table(lines, request, notes)
    if grown is not None:
        return grown
    lines = rewrites.booleans_to_numbers(lines, notes)
    lines = rewrites.drop_rules(lines, notes)
    lines = blocks.flatten_blocks(lines, notes)
    tagged = tagged_logs.select_tag(lines, request.outputs, request.section, notes)
    lines = tagged or logs.select_section(lines, request.section, notes)
    lines = logs.drop_messages(lines, notes)
    lines = cut_rows.drop_rows_cut_by_restart(lines, notes)
    lines = rewrites.expand_vectors(lines, notes)
    return rewrites.join_dates_and_times(lines)


def _read_any(data: bytes, request: ReadRequest) -> Table:
    notes: list[str] = []
    lines = _extract_table(list(iterate_lines(data)), request, notes)
    table_format = detect_format(lines, request.decimal_mark)
    aliases = table_format.aliases
    numeric = request.numeric_columns(aliases, table_format.numeric)
    text = split_columns(lines, table_format, request, notes)
    if request.where:
        kept = selection.select_rows(text.cells, aliases, request, notes)
        text = text._replace(cells={j: cells[kept] for j, cells in text.cells.items()}, lines=text.lines[kept])

    parser = NumberParser(table_format.separators)
    parsed: Columns = {}
    for j in numeric:
        try:
            parsed[j] = _parse_requested(text.cells[j], text.lines, parser, request)
        except InputError as error:
            raise InputError(f"in column {display_names(aliases)[j]!r}, {error}", error.line) from None
    notes += parser.finish()
    separators = table_format.separators._replace(decimal=parser.decimal_mark)
    columns = {
        j: parsed[j] if j in parsed else _parse_context(text.cells[j], text.lines, separators)
        for j in sorted(text.cells)
    }
    if table_format.width == 1 and not request.where:
        notes += _note_skipped_lines(lines, table_format, text)
    requested = {j: selection.blank_marks(column, request.missing) for j, column in parsed.items()}
    labels = {j: selection.to_labels(text.cells[j]) for j in request.label_columns(columns, aliases)}
    adaptation = mark_adaptation(data, text.lines)
    return Table(requested, columns, aliases, table_format.notes + notes, text.header_count, labels, adaptation)


def _parse_requested(cells: np.ndarray, lines: np.ndarray, parser: NumberParser, request: ReadRequest) -> np.ndarray:
    """A column that must hold numbers, with NaN where it has a mark for no value that is not a number."""
    marked = selection.is_marked(cells, request.missing)
    length = len(cells)
    if request.ragged:
        empty = (cells == "") & ~marked
        length = int(empty.argmax()) if empty.any() else length
        if not (empty | marked)[length:].all():
            raise InputError("the cell is empty, but the column goes on. Mend or remove the row", int(lines[length]))
    filled = np.flatnonzero(~marked[:length])
    values = np.empty(length)
    values[marked[:length]] = [selection.mark_value(cell) for cell in cells[:length][marked[:length]].tolist()]
    values[filled] = parser.parse_column(cells[filled].tolist(), lines[filled])
    return values


def _parse_context(cells: np.ndarray, lines: np.ndarray, separators: Separators) -> np.ndarray:
    """A column that no flag asks for: as numbers if all its cells are finite ones, and otherwise as text."""
    texts = cells.tolist()
    if texts and NUMBER_LIKE.fullmatch(texts[0]):
        for attempt in (separators, Separators.from_flag(".")):  # It may have points where the outputs have commas.
            with contextlib.suppress(InputError):
                parser = NumberParser(attempt)
                values = parser.parse_column(texts, lines)
                parser.finish()
                return values
            if any("," in text for text in texts):
                break
    return np.array(texts, str)


def _note_skipped_lines(lines: list[TextLine], table_format: TableFormat, text: TextColumns) -> list[str]:
    """In a table of one column, a blank line may be a missing value."""
    last_row = next(line.number for line in reversed(lines) if not is_comment(line.text))
    later_headers = text.header_count - 1
    skipped = last_row - table_format.first_row + 1 - later_headers - len(text.lines)
    return [f"skipped {counted(skipped, 'blank or comment line')} between the rows"] if skipped else []
