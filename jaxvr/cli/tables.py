"""Reading chosen columns of a text table or a .npy file, without losing a row."""

import dataclasses
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from jaxvr.cli import layouts, rows, source, steps, text
from jaxvr.cli.rows import Columns
from jaxvr.cli.selection import Selection
from jaxvr.cli.sniff import Shape, sniff
from jaxvr.cli.text import InputError, Line

MAX_BYTES = 2**31
MAX_VALUES = 2 * 10**8
_HEAD = 400  # lines, besides comments, from which the shape is worked out


@dataclasses.dataclass
class Table:
    columns: Columns  # those asked for, by position from 0 and in that order
    every: Columns  # all that were read, as numbers or as text
    aliases: list[list[str]]
    notes: list[str]
    headers: int = 1  # how often one stands above some rows

    @property
    def names(self) -> list[str]:
        """Of every column; its number from 1 where it has no name."""
        return _shown(self.aliases)

    def find(self, name: str, numeric: bool) -> int:
        j = _find(name, self.aliases)
        if j not in self.every or (numeric and self.every[j].dtype.kind != "f"):
            raise InputError(
                f"column {name!r} must have a finite number{'' if numeric else ' or a label'} in every row"
            )
        return j


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _shown(names: list[list[str]]) -> list[str]:
    return [aliases[0] if aliases else str(j + 1) for j, aliases in enumerate(names)]


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:12]) + (", ..." if len(names) > 12 else "")


def _find(wanted: str, names: list[list[str]]) -> int:
    """A column by its name, in any letter case, or else by its number from 1."""
    exact = [j for j, aliases in enumerate(names) if wanted in aliases]
    found = exact or [j for j, aliases in enumerate(names) if _key(wanted) in map(_key, aliases)]
    if len(found) > 1:
        raise InputError(
            f"columns {listed([str(j + 1) for j in found])} are all called {wanted!r}. Give the number instead"
        )
    if not found and not (wanted.isdecimal() and 1 <= int(wanted) <= len(names)):
        raise InputError(
            f"there is no column {wanted!r}. The columns are {listed(_shown(names))}; a number from 1 works too"
        )
    return found[0] if found else int(wanted) - 1


def read(
    path: str,
    wanted: Sequence[str] = (),
    *,
    mark: str | None = None,
    ragged: bool = False,
    section: int | None = None,
    selection: Selection | None = None,
    also: Sequence[str] = (),
) -> Table:
    """The ``wanted`` columns as float64, or else all that hold numbers.

    ``mark`` fixes the decimal mark. With ``ragged``, a column may end before the others do. Where the
    ``selection`` has a mark for no value, the columns have NaN. ``also`` names more that must hold numbers.
    """
    data, selection, notes = source.read(path, MAX_BYTES), selection or Selection(), list[str]()
    if source.is_npy(path, data):
        table = _read_npy(data, wanted, also, selection)
    else:
        data, notes = source.without_a_cut_line(text.as_utf8(data))
        simple = section in (None, 1) and not selection and layouts.counted(text.lines(data)) is None
        table = (simple and _read_clean(data, wanted, also, mark)) or _read_text(
            data, wanted, also, mark, ragged, section, selection
        )
    if selection.where:
        asked = ", ".join(f"{name}={value}" for name, value in selection.where)
        if not any(map(len, table.columns.values())):
            raise InputError(f"no row has {asked!r}")
        notes.append(f"kept the rows with {asked!r}, and left out {selection.passed_over:,}")
    if sum(map(len, table.columns.values())) > MAX_VALUES:
        raise _too_many()
    skipped = [name for j, name in enumerate(table.names) if not wanted and j not in table.columns and table.aliases[j]]
    if not wanted:  # what a flag has named for another purpose is no output
        taken = {_find(name, table.aliases) for name in [*also, *(name for name, _ in selection.where)]}
        skipped = [name for name in skipped if name not in {table.names[j] for j in taken}]
        table.columns = {j: x for j, x in table.columns.items() if j not in taken} or table.columns
    else:
        table.columns = {j: table.columns[j] for j in (_find(name, table.aliases) for name in wanted)}
    table.notes += notes + ([f"left out {listed(skipped)}, without numbers"] if skipped else [])
    return table


def _too_many(line: int | None = None) -> InputError:
    return InputError(
        f"there are more than {MAX_VALUES:,} values, which is the limit. Keep fewer columns or rows", line
    )


def _by_place(selection: Selection, names: list[list[str]]) -> dict[int, list[str]]:
    found: dict[int, list[str]] = {}
    for name, value in selection.where:
        found.setdefault(_find(name, names), []).append(value)
    return found


def _read_npy(content: bytes, wanted: Sequence[str], also: Sequence[str], selection: Selection) -> Table:
    try:
        data = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy's header parser raises many kinds
        raise InputError(
            f"this is not a whole .npy file of plain numbers ({error}). Pickles are never loaded"
        ) from None
    if data.ndim not in ((1,) if data.dtype.names else (1, 2)) or data.size == 0:
        raise InputError(f"the array has shape {data.shape}. Save (steps,) or (steps, columns)")
    if data.size > MAX_VALUES:
        raise _too_many()
    parts = [data[name] for name in data.dtype.names] if data.dtype.names else list(data.reshape(len(data), -1).T)
    names = [[name] for name in data.dtype.names] if data.dtype.names else [[] for _ in parts]
    columns, kept = {}, np.ones(len(data), bool)
    for j, values in _by_place(selection, names).items():
        kept &= selection.among(parts[j], values).reshape(len(data), -1).all(1)
    parts, selection.passed_over = [part[kept] for part in parts] if selection.where else parts, int((~kept).sum())
    for j in [_find(name, names) for name in (*wanted, *also)] if wanted else range(len(parts)):
        if parts[j].dtype.kind not in "biuf" or parts[j].ndim != 1:
            raise InputError(f"column {_shown(names)[j]!r} holds {parts[j].dtype}, not real numbers")
        columns[j], missing = np.array(parts[j], np.float64), selection.among(parts[j], selection.missing)
        columns[j][missing] = np.nan
        if (bad := np.flatnonzero(~np.isfinite(columns[j]) & ~missing)).size:
            raise InputError(
                f"row {np.flatnonzero(kept)[bad[0]] + 1} of column {_shown(names)[j]!r} is {columns[j][bad[0]]}, "
                "not a finite number"
            )
    others = {
        j: part.astype(float) for j, part in enumerate(parts[:64]) if part.dtype.kind in "biuf" and part.ndim == 1
    }
    return Table(columns, others | columns, names, [])


def _head(lines: Iterable[Line]) -> list[Line]:
    """The opening lines, as far as the first header holds."""
    head, words, count, begun = [], set[str](), 0, False
    for number, content in lines:
        cells = set(re.findall(r"[^\s,;|#!]+", content))
        figures = any(map(text.NUMBER.fullmatch, cells))
        count += not text.is_comment(content)
        if count > _HEAD or (begun and not figures and len(cells & words) >= max(len(cells) / 2, 2)):
            break
        head.append((number, content))
        begun |= count > 8 and figures
        words |= set() if figures else cells
    return head


def _chosen(wanted: Sequence[str], also: Sequence[str], shape: Shape) -> list[int]:
    named = [_find(name, shape.names) for name in (*wanted, *also)]
    return list(dict.fromkeys(named if wanted else [*shape.numeric, *named]))


def _read_clean(data: bytes, wanted: Sequence[str], also: Sequence[str], mark: str | None) -> Table | None:
    """Most large files need none of the steps, and NumPy reads those many times as fast."""
    try:
        shape = sniff(_head(text.lines(data)), mark)
        chosen = _chosen(wanted, also, shape)
    except InputError:
        return None
    every = rows.at_once(data, shape) if set(chosen) <= set(shape.numeric) else None
    return None if every is None else Table({j: every[j] for j in chosen}, every, shape.names, shape.notes)


def _read_text(
    data: bytes,
    wanted: Sequence[str],
    also: Sequence[str],
    mark: str | None,
    ragged: bool,
    section: int | None,
    selection: Selection,
) -> Table:
    lines, notes = list(text.lines(data)), list[str]()
    for step in (layouts.with_truths_as_numbers, layouts.without_rules, layouts.with_blocks_spread):
        lines = step(lines, notes)
    lines = layouts.with_one_tag(lines, wanted, section, notes) or steps.one_section(lines, section, notes)
    for step in (
        steps.without_messages,
        steps.without_rows_cut_by_a_restart,
        steps.with_vectors_spread,
        layouts.with_dates_whole,
    ):
        lines = step(lines, notes)
    shape = sniff(_head(lines), mark)
    chosen, numbers, parts = _chosen(wanted, also, shape), text.Numbers(shape.mark), []
    where = _by_place(selection, shape.names)
    for block, own in rows.blocks(lines, shape, notes):
        places = {j: j if own is shape else _place(shape.names[j], own) for j in range(len(shape.names))}
        if missing := [shape.shown[j] for j in [*chosen, *where] if places[j] is None]:
            raise InputError(f"the header above this row no longer has {listed(missing)}", block[0][0])
        here = {places[j] or 0: values for j, values in where.items()}
        found = rows.one_by_one(block, own, [places[j] or 0 for j in chosen], numbers, ragged, selection, here)
        parts.append({j: found[place] for j, place in places.items() if place is not None and place in found})
        if own.shown != shape.shown:
            notes.append(f"the header changes before line {block[0][0]}, so columns were followed by name")
    numbers.finish()
    notes += numbers.notes
    every = {j: np.concatenate([part[j] for part in parts]) for j in parts[0] if all(j in part for part in parts)}
    last = next(number for number, content in reversed(lines) if not text.is_comment(content))
    if (
        len(shape.names) == 1 and not where and (gaps := last - shape.first + 2 - len(parts) - len(every[0]))
    ):  # maybe missing values
        notes.append(f"skipped {gaps:,} blank or comment line{'s' * (gaps > 1)} between the rows")
    return Table({j: every[j] for j in chosen}, every, shape.names, shape.notes + notes, len(parts))


def _place(aliases: list[str], shape: Shape) -> int | None:
    return next((j for j, names in enumerate(shape.names) if set(names) & set(aliases)), None)
