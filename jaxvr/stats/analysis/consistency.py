"""Whether results that are to be merged are separate runs of one model.

Each test gives, for every run, the index of another that it conflicts with, or −1.
"""

from collections.abc import Sequence

import numpy as np

from jaxvr.arrays import map_stacked, tree_stop_gradient, xp
from jaxvr.stats.readout import Evidence, Readout
from jaxvr.types import NDArray

_FAR_APART = 7.0  # standard errors between two runs, which those of one model do not reach by chance
_LEAST_DF = 15  # with fewer degrees of freedom a run's standard error is itself too uncertain
_DIGESTED = 4096  # numbers of an array, from its start, that its digest covers
_MULTIPLIERS = np.array([0x9E3779B1, 0x85EBCA6B], np.uint32)  # odd, so that no bit is lost


def digest(*arrays: NDArray) -> NDArray:
    """Two words that tell these numbers, in this order, from others. They stand in for a key, for output in hand."""
    flat = [tree_stop_gradient(x).ravel()[:_DIGESTED] for x in arrays]
    words = xp.concatenate([x.astype(x.dtype if x.dtype.itemsize >= 4 else np.float32).view(np.uint32) for x in flat])
    mixed = (words + np.arange(len(words), dtype=np.uint32) * _MULTIPLIERS[1])[:, None] * _MULTIPLIERS
    mixed = (mixed ^ (mixed >> 15)) * _MULTIPLIERS[::-1]
    return (mixed ^ (mixed >> 13)).sum(0, dtype=np.uint32)


def digests_of(evidence: Evidence) -> tuple[NDArray, ...]:
    """Those of the output in hand behind this evidence. A result that was saved without any is known by its sums."""
    if evidence.keys or evidence.digests:
        return evidence.digests
    return (digest(evidence.moments.table, evidence.moments.frame.shift),)


def shared_marks(marks: Sequence[Sequence[NDArray]]) -> NDArray:
    """For each run's keys or digests: another run that has one of the same."""
    owners = np.repeat(np.arange(len(marks)), [len(of_run) for of_run in marks])
    if not len(owners):
        return np.full(len(marks), -1)
    words = xp.stack([mark for of_run in marks for mark in of_run])

    def partner(mark: NDArray, owner: NDArray) -> NDArray:
        return xp.where((words == mark).all(1) & (owners != owner), owners, -1).max()

    partners = map_stacked(partner, words, owners)
    return xp.stack([xp.where(owners == run, partners, -1).max() for run in range(len(marks))])


def repeats(runs: Sequence[Readout]) -> NDArray:
    """Runs that share a key, or the same output in hand."""
    return shared_marks([run.evidence.keys + digests_of(run.evidence) for run in runs])


def disagreements(runs: Sequence[Readout]) -> NDArray:
    """Runs whose means are far apart for their errors. Two models may have one layout, but this tells them apart."""
    means = tree_stop_gradient(xp.stack([run.mean for run in runs]))
    errors = tree_stop_gradient(xp.stack([run.error for run in runs]))
    trusted = xp.stack([run.ok & (run.df >= _LEAST_DF) for run in runs])

    def partner(mean: NDArray, error: NDArray, is_trusted: NDArray) -> NDArray:
        far = (abs(means - mean) > _FAR_APART * xp.hypot(errors, error)).any(1) & trusted & is_trusted
        return xp.where(far.any(), far.argmax(), -1)

    return map_stacked(partner, means, errors, trusted)
