"""Saving a call's progress in a file, so that the same call can carry on from it. docs/saving.md has the format.

A call runs a fixed sequence of jobs, and a job's state after a step decides all that follows. So the file holds the
latest state of each job that was begun, beside that job's identity.
"""

import contextlib
import contextvars
import hashlib
import json
import os
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxvr.files import FilePath, remove_drafts, write_atomically
from jaxvr.json_arrays import JSON, decode_array, encode_array, require
from jaxvr.sources.execution.identity import Identity
from jaxvr.tracing.context import at_top_level
from jaxvr.types import PyTree

FORMAT = "jaxvr checkpoint"
VERSION = 1
_INTERVAL = 1.0  # seconds between two writes
_LEAST_WORK_PER_WRITE = 10  # times as long as the last write took, which matters for a large state or a slow disk
_REMEDY = "Give this call another file, or delete that one to start afresh."


class _SavedJob(NamedTuple):
    identity: Identity
    state: list[np.ndarray]


class Checkpoint:
    """The file of one call."""

    def __init__(self, path: FilePath):
        self._path = os.fspath(path)
        self._jobs = _read(self._path) if os.path.lexists(self._path) else []
        self._current = -1
        self._next_write = 0.0
        self._unwritten = False

    def resume(self, identity: Identity, start: PyTree) -> PyTree:
        """The state that the call's next job had reached, or else ``start``."""
        self._current += 1
        leaves, structure = jax.tree.flatten(start)
        if self._current == len(self._jobs):
            self._jobs.append(_SavedJob(identity, [np.asarray(leaf) for leaf in leaves]))
            self._write()  # at once, so that a path that cannot be written costs no work
            return start
        saved = self._jobs[self._current]
        difference = saved.identity.difference_from(identity)
        if difference is None and [np.shape(leaf) for leaf in leaves] != [leaf.shape for leaf in saved.state]:
            difference = "other settings"
        if difference is not None:
            raise ValueError(f"{self._path} is the checkpoint of a call with {difference}. {_REMEDY}")
        return jax.tree.unflatten(structure, saved.state)

    def record(self, state: PyTree) -> None:
        """Note the current job's state after a step, and write it if that is due."""
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(state)]
        self._jobs[self._current] = self._jobs[self._current]._replace(state=leaves)
        self._unwritten = True
        if time.monotonic() >= self._next_write:
            self._write()

    def close(self) -> None:
        if self._unwritten:
            self._write()

    def _write(self) -> None:
        began = time.monotonic()
        if not self._next_write:
            remove_drafts(self._path)  # of a process that was killed while it wrote
        jobs = [_encode_job(job) for job in self._jobs]
        content = {"format": FORMAT, "version": VERSION, "checksum": _checksum(jobs), "jobs": jobs}
        write_atomically(self._path, (json.dumps(content, allow_nan=False) + "\n").encode("ascii"))
        ended = time.monotonic()
        self._next_write = ended + max(_INTERVAL, _LEAST_WORK_PER_WRITE * (ended - began))
        self._unwritten = False


_active: contextvars.ContextVar[Checkpoint | None] = contextvars.ContextVar("checkpoint", default=None)


@contextlib.contextmanager
def checkpointing(path: FilePath | None) -> Iterator[None]:
    """For a public call's ``checkpoint``: every job that is run within takes part, in its turn."""
    if path is None:
        yield
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be the path of a file, got {path!r}.")
    if not at_top_level():
        raise TypeError("`checkpoint` writes a file, which cannot be done inside jit, vmap or grad. Call it outside.")
    # Closing writes the last finished step, after Ctrl-C or an error too.
    with contextlib.closing(Checkpoint(path)) as checkpoint, _set_active(checkpoint):
        yield


@contextlib.contextmanager
def take_active() -> Iterator[Checkpoint | None]:
    """The checkpoint of the job that is about to run. Calls that its model makes from a callback do not see it."""
    checkpoint = _active.get()
    with _set_active(None):
        yield checkpoint


@contextlib.contextmanager
def _set_active(checkpoint: Checkpoint | None) -> Iterator[None]:
    token = _active.set(checkpoint)
    try:
        yield
    finally:
        _active.reset(token)


def _checksum(jobs: JSON) -> str:
    return hashlib.sha256(json.dumps(jobs, sort_keys=True).encode("ascii")).hexdigest()


def _encode_job(job: _SavedJob) -> JSON:
    identity = job.identity._asdict() | {"probe": [encode_array(array) for array in job.identity.probe]}
    return identity | {"state": [encode_array(array) for array in job.state]}


def _decode_job(content: JSON) -> _SavedJob:
    probe = [decode_array(array) for array in content["probe"]]
    identity = Identity(content["key"], content["sampler"], content["model"], content["settings"], probe)
    return _SavedJob(identity, [decode_array(array) for array in content["state"]])


def _read(path: str) -> list[_SavedJob]:
    if not os.path.isfile(path):
        raise ValueError(f"`checkpoint` must be an ordinary file, and {path} is not.")
    with open(path, "rb") as file:
        start = file.read(100)
        if FORMAT.encode() not in start:
            raise ValueError(f"{path} is not a checkpoint that jaxvr wrote, or is damaged. {_REMEDY}")
        data = start + file.read()
    try:
        content = json.loads(data)
        is_newer = content["version"] > VERSION
        if not is_newer:
            require(content["version"] == VERSION and content["checksum"] == _checksum(content["jobs"]), "checksum")
            return [_decode_job(job) for job in content["jobs"]]
    except (LookupError, RecursionError, TypeError, ValueError):
        raise ValueError(f"{path} is a damaged checkpoint. {_REMEDY}") from None
    version = content["version"]
    raise ValueError(f"{path} has format version {version}, and this jaxvr reads up to {VERSION}. Upgrade jaxvr.")
