"""Telling output from an index, when the user has not named a column."""

import numpy as np

from jaxvr.cli import counters
from jaxvr.cli.tables import Table, listed
from jaxvr.cli.text import InputError


def _is_index(table: Table, j: int) -> bool:
    """It moves evenly; or it only rises, and its place or its name says so too."""
    gaps = np.diff(table.columns[j])
    if len(gaps) > 1 and counters.usual(gaps * np.sign(gaps[0]), 1e-3).all():
        return True
    rises = len(gaps) > 0 and (gaps >= 0).all() and gaps.any()
    named = counters.name_rank(table.names[j]) is not None
    return bool(rises and (named or (j == 0 and len(table.columns) > 1 and len(gaps) > 8 and (gaps > 0).all())))


def outputs(table: Table, wide: bool) -> tuple[list[int], list[str]]:
    """The columns to analyse, and notes on those left out."""
    indices = [j for j in table.columns if _is_index(table, j)]
    rest = [j for j in table.columns if j not in indices]
    index_names, names = (listed([table.names[j] for j in group]) for group in (indices, rest))
    if not rest:
        raise InputError(f"{index_names} looks like an index, not like output. To average it, name it with --column")
    if not wide and len(rest) > 1:
        raise InputError(
            f"the output could be any of {names}. Choose with --column, or pass --wide if each is a replication"
        )
    doubtful = [
        table.names[j]
        for j in rest
        if wide and len(table.columns[j]) > 8 and (np.diff(table.columns[j]) > 0).mean() > 0.99 and len(rest) > 1
    ]
    if doubtful:
        raise InputError(f"{listed(doubtful)} keeps rising, so it may be an index. Name each replication with --column")
    return rest, [f"left out {index_names} as an index"] if indices else []
