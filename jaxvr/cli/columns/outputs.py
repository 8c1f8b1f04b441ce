"""Telling output from an index, when the user has named no column."""

import numpy as np

from jaxvr.cli.columns import counters
from jaxvr.cli.messages import InputError, quoted
from jaxvr.cli.readers.names import counter_rank
from jaxvr.cli.readers.table import Columns

# Random output may rise by chance over so few rows.
_CHANCE_RISES = 8


def choose_outputs(candidates: Columns, names: list[str], wide: bool, notes: list[str]) -> list[int]:
    """The columns to analyse. Unless each is a replication (``wide``), there must be exactly one."""
    indices = [j for j, column in candidates.items() if _is_index(column, names[j], j == 0 and len(candidates) > 1)]
    outputs = [j for j in candidates if j not in indices]
    index_names = quoted(*(names[j] for j in indices))
    if not outputs:
        raise InputError(f"{index_names} looks like an index, not like output. To average it, name it with --column")
    if len(outputs) > 1 and not wide:
        raise InputError(
            f"the output could be any of {quoted(*(names[j] for j in outputs))}. "
            "Choose with --column, or pass --wide if each is a replication"
        )
    rising = [names[j] for j in outputs if _keeps_rising(candidates[j])]
    if len(outputs) > 1 and rising:
        raise InputError(f"{quoted(*rising)} keeps rising, so it may be an index. Name each replication with --column")
    if indices:
        notes.append(f"left out {index_names} as an index")
    return outputs


def _is_index(column: np.ndarray, name: str, stands_first: bool) -> bool:
    """An index moves evenly, up or down. Or it only rises, and its name or its place says so too."""
    gaps = np.diff(column)
    if len(gaps) > 1 and counters.is_usual_gap(gaps * np.sign(gaps[0]), 1e-3).all():
        return True
    if counter_rank(name) is not None:
        return bool((gaps >= 0).all() and gaps.any())
    return bool(stands_first and len(gaps) > _CHANCE_RISES and (gaps > 0).all())


def _keeps_rising(column: np.ndarray) -> bool:
    return bool(len(column) > _CHANCE_RISES and (np.diff(column) > 0).mean() > 0.99)
