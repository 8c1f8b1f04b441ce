"""Steps, as in ``steps``, for tables that are not laid out one row to a line under one header."""

import collections
import itertools
import re
from collections.abc import Iterable, Sequence

from jaxvr.cli.text import LEAD, NUMBER, TRUTHS, InputError, Line, is_comment, numbered

_TAG = re.compile(r"\s*([A-Za-z][\w.-]*[:>]|\[[\w.-]+\]:?|[A-Z][A-Z_]+)[\s,;]+(.*)")
_RULE = re.compile(r"[-=+|:,;\s]*[-=][-=+|:,;\s]*")
_TRUTH = re.compile(r"(?<![^\s,;|])\"?(true|false)\"?(?![^\s,;|])", re.IGNORECASE)
_SPLIT_DATE = re.compile(r"(?<!\S)(\d{4}-\d\d-\d\d) (\d\d:\d\d)")
_FEWEST = 3  # lines or blocks that make a pattern


def _cells(text: str) -> list[str]:
    return re.findall(r"[^\s,;|]+", text)


def _has_numbers(text: str) -> bool:
    return any(map(NUMBER.fullmatch, _cells(text)))


def _is_row(text: str) -> bool:
    return bool(cells := _cells(text)) and all(map(NUMBER.fullmatch, cells))


def with_one_tag(lines: list[Line], wanted: Sequence[str], section: int | None, notes: list[str]) -> list[Line] | None:
    """The lines of a log that start with one tag, such as ``ENERGY:``, under their header; None if it has no such."""
    tagged: dict[str, list[int]] = collections.defaultdict(list)
    for j, (_, text) in enumerate(lines):
        if (found := _TAG.match(text)) and _is_row(found[2]):
            tagged[found[1]].append(j)
    tags = [tag for tag, places in tagged.items() if len(places) >= _FEWEST]
    rows = [j for tag in tags for j in tagged[tag]]
    if not tags or sum(_is_row(text) for _, text in lines) >= len(rows):
        return None
    if all(tag[-1].isalpha() for tag in tags):  # without text between them, such words are labels
        width, between = len(_cells(lines[rows[0]][1])), lines[min(rows) : max(rows)]
        if all(is_comment(text) or len(_cells(text)) == width for _, text in between):
            return None

    def header(tag: str) -> list[int]:
        first = tagged[tag][0]
        width = len(_cells(lines[first][1]))
        above = [j for j in range(max(first - 50, 0), first) if not _has_numbers(lines[j][1])]
        fits = [j for j in above if len(_cells(lines[j][1])) == width and (_TAG.match(lines[j][1]) or j == first - 1)]
        return fits[-1:]

    def has_the_columns(tag: str) -> bool:
        names = {name.casefold() for j in header(tag) for name in _cells(lines[j][1])}
        return all(name.casefold() in names for name in wanted)

    if section is not None and not 1 <= section <= len(tags):
        raise InputError(f"there is no section {section}: the file has {len(tags)} tag{'s' * (len(tags) > 1)}")
    tag = tags[section - 1] if section else max(tags, key=lambda tag: (has_the_columns(tag), len(tagged[tag])))
    others = f"; --section N takes another of {', '.join(tags[:8])}" * (len(tags) > 1)
    notes.append(f"read the lines that start with {tag!r}, and left out the rest{others}")
    kept, latest = [lines[j] for j in header(tag)], [_cells(lines[j][1]) for j in header(tag)]
    for line in lines[header(tag)[0] + 1 if kept else tagged[tag][0] :]:
        cells = _cells(line[1])
        if latest and cells[:1] == latest[0][:1] and not _has_numbers(line[1]):
            kept, latest = kept + [line] * (cells != latest[0]), [cells]
        elif cells[:1] == [tag]:  # a damaged row stays, and is named when it is read
            kept.append(line)
    return kept


def counted(lines: Iterable[Line]) -> int | None:
    """Which cell of the first line counts the rows of its block, if the next blocks bear that out."""
    lines, top = itertools.tee(lines)
    # Blocks of one row look like any table with a 1 in every other row, so a comment must say so.
    least = 1 if any("Number-of-" in text for _, text in itertools.islice(top, 8)) else 2
    del top
    opening = (text.split() for _, text in lines if not is_comment(text))
    first = next((cells for cells in itertools.islice(opening, 3) if any(map(NUMBER.fullmatch, cells))), [])
    places = [j for j, cell in enumerate(first[:4]) if cell.isdecimal() and least <= int(cell[:9]) < 10**7]
    for place, rest in zip(places, itertools.tee(opening, len(places)), strict=True):
        head, blocks = first, 0
        while blocks < _FEWEST and len(head) == len(first) and head[place].isdecimal():
            count, rows = int(head[place][:9]), 0
            for rows, cells in enumerate(itertools.islice(rest, count), 1):
                if len(cells) == len(head) and cells[0] != str(rows):
                    rows = -1
                    break
            if rows != count or count < least:
                break
            head, blocks = next(rest, []), blocks + 1
        if blocks == _FEWEST or (blocks > 1 and not head):
            return place
    return None


def _block_starts(rows: list[Line]) -> list[int]:
    """Where blocks start that do not count their rows: at evenly spaced lines that hold a number, and are no rows."""
    forms = [(len(cells := text.split()), not NUMBER.fullmatch(cells[0])) for _, text in rows]
    starts = [j for j, form in enumerate(forms) if form == forms[0]]
    even = len(starts) >= _FEWEST and starts[1] > 2 and starts == list(range(0, len(rows), starts[1]))
    return starts if even and len(set(forms[:-1])) == 2 and _has_numbers(rows[0][1]) else []


def with_blocks_spread(lines: list[Line], notes: list[str]) -> list[Line]:
    """Blocks with a header line each become one table, with the numbers of that line after those of each row."""
    first = next((j for j, (_, text) in enumerate(lines) if not is_comment(text) and _has_numbers(text)), len(lines))
    rows = [line for line in lines[first:] if not is_comment(line[1])]
    if (place := counted(lines)) is None:
        starts = _block_starts(rows) if rows else []
    else:
        starts, width = [0], len(rows[0][1].split())
        while starts[-1] < len(rows):
            cells = rows[starts[-1]][1].split()
            if len(cells) != width or not cells[place].isdecimal():
                raise InputError(
                    "a block's header should stand here. Is the block before it cut short?", rows[starts[-1]][0]
                )
            starts.append(starts[-1] + 1 + int(cells[place][:9]))
        notes += ["the last block is cut short"] * (starts.pop() > len(rows))
    if not starts:
        return lines
    opening, width = rows[0][1].replace("=", " ").split(), len(rows[1][1].split())
    titles = [LEAD.sub("", text).split() for _, text in lines[:first]]
    names = titles.pop() if titles and len(titles[-1]) == width else [str(j + 1) for j in range(width)]
    figures = [j for j, cell in enumerate(opening) if NUMBER.fullmatch(cell)]
    own = [
        opening[j - 1].strip(":") if j and j - 1 not in figures else f"block[{k + 1}]" for k, j in enumerate(figures)
    ]
    own = titles[-1] if titles and len(titles[-1]) == len(opening) == len(figures) else own
    notes.append(
        f"read {len(starts):,} blocks, and added the numbers of each one's first line to its rows as {', '.join(own)}"
    )
    table = [(rows[0][0], "# " + " ".join([*(f"c{x}" if x.isdecimal() else x for x in names), *own]) + "\n")]
    for start, end in itertools.pairwise([*starts, len(rows)]):
        added = " ".join(filter(NUMBER.fullmatch, rows[start][1].replace("=", " ").split()))
        table += [(number, f"{text.rstrip()} {added}\n") for number, text in rows[start + 1 : end]]
    return table


def without_rules(lines: list[Line], notes: list[str]) -> list[Line]:
    """Lines of dashes may stand about the header, and under the last row. Among the rows they are missing values."""
    first = next((j for j, (_, text) in enumerate(lines) if _has_numbers(text) and not is_comment(text)), 0)
    rules = {number for number, text in lines[:first] if _RULE.fullmatch(text)}
    if len(rules) == sum(not is_comment(text) for _, text in lines[:first]) and not any(
        "--" in x for _, x in lines[:first]
    ):
        return lines  # there is no header for them to stand under
    rules |= {number for number, text in lines[-1:] if rules and _RULE.fullmatch(text) and "---" in text}
    notes += [f"left out the dashes on {numbered(sorted(rules))}"] * bool(rules)
    return [line for line in lines if line[0] not in rules]


def with_truths_as_numbers(lines: list[Line], notes: list[str]) -> list[Line]:
    """Only in a file that has no numbers. Beside those, true and false are labels until their column is asked for."""
    opening = [text for _, text in lines[:400] if not is_comment(text)]
    if any(map(_has_numbers, opening)) or not any(map(_TRUTH.search, opening)):
        return lines
    notes.append("read true as 1 and false as 0")
    return [(number, _TRUTH.sub(lambda word: f"{TRUTHS[word[1].lower()]:.0f}", text)) for number, text in lines]


def with_dates_whole(lines: list[Line], notes: list[str]) -> list[Line]:
    """Among cells that spaces separate, a date and its time are one if the header has one name for them."""
    pairs = itertools.pairwise(text for _, text in lines[:400])
    header, row = next(((a, b) for a, b in pairs if _SPLIT_DATE.search(b)), ("", ""))
    if re.search(r"[,;|\t]", row) or len(LEAD.sub("", header).split()) != len(_SPLIT_DATE.sub("T", row).split()):
        return lines
    return [(number, _SPLIT_DATE.sub(r"\1T\2", text)) for number, text in lines] if row else lines
