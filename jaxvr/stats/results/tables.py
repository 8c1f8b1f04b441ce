"""A result's numbers as a table: for pandas, and for a notebook."""

import html
from collections.abc import Sequence

from jaxvr.stats.results.formatting import format_to_error

COLUMNS = ("mean", "stderr", "low", "high")
_HEADINGS = ("mean", "standard error", "95% low", "95% high")


def html_table(names: Sequence[str], rows: Sequence[Sequence[float]], notes: Sequence[str]) -> str:
    """Each row has the ``COLUMNS``. Names and notes are users' text, and are shown as they are."""
    lines = ["<table>", "<tr><th></th>" + "".join(f"<th>{heading}</th>" for heading in _HEADINGS) + "</tr>"]
    for name, (mean, stderr, low, high) in zip(names, rows, strict=True):
        error = stderr or (high - low) / 4
        cells = [format_to_error(mean, error), format_to_error(stderr, stderr)]
        cells += [format_to_error(low, error), format_to_error(high, error)]
        lines.append(f"<tr><th>{html.escape(name)}</th>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
    lines.append("</table>")
    lines += [f"<p>{html.escape(note)}</p>" for note in notes]
    # Jupyter would otherwise typeset what lies between two dollar signs.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *lines, "</div>"])
