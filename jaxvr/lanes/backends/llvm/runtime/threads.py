"""Running a call of machine code on all the cores that the process may use, from Python.

The workers are daemon threads of our own. An executor from ``concurrent.futures`` would refuse work from a thread that
outlives the main one.
"""

import ctypes
import os
import queue
import threading
from collections.abc import Callable
from typing import TypeAlias

# Where workers report that they have finished, with the exception that was raised if there was one.
_Reports: TypeAlias = queue.SimpleQueue[Exception | None]
# Where one worker waits for its next task.
_Mailbox: TypeAlias = queue.SimpleQueue[tuple[Callable[[], object], _Reports]]

_idle_workers: list[_Mailbox] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle_workers.clear)  # a child has none of its parent's threads


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _serve(mailbox: _Mailbox) -> None:
    while True:
        work, reports = mailbox.get()
        failure = None
        try:
            work()
        except Exception as error:
            failure = error
        del work  # an idle worker must not keep the last call's arrays and code alive
        _idle_workers.append(mailbox)
        reports.put(failure)


def _acquire_worker() -> _Mailbox | None:
    """An idle worker or a new one, or None if no thread can be started."""
    try:
        return _idle_workers.pop()
    except IndexError:
        mailbox: _Mailbox = queue.SimpleQueue()
    try:
        threading.Thread(target=_serve, args=(mailbox,), name="jaxvr", daemon=True).start()
    except RuntimeError:  # the interpreter is shutting down, or may have no more threads
        return None
    return mailbox


def share(work: Callable[[], object], num_threads: int, stop: ctypes.c_int32) -> None:
    """Call ``work`` on up to so many threads at once. Each call goes on until nothing is left, or ``stop`` is set.

    The main thread only waits, so that Ctrl-C reaches it at once. It then sets ``stop`` and leaves without waiting, so
    ``work`` must itself hold all the memory that it touches. Any other thread takes a share of the work.
    """
    reports: _Reports = queue.SimpleQueue()
    is_main_thread = threading.current_thread() is threading.main_thread()
    num_workers = 0
    try:
        for _ in range(num_threads if is_main_thread else num_threads - 1):
            mailbox = _acquire_worker()
            if mailbox is None:
                break
            mailbox.put((work, reports))
            num_workers += 1
        if num_workers < num_threads:
            work()
        for _ in range(num_workers):
            failure = reports.get()
            if failure is not None:
                raise failure
    except BaseException:
        stop.value = 1
        raise
