"""Running a call of machine code on all the cores that the process may use, from Python."""

import ctypes
import os
import queue
import threading
from collections.abc import Callable

_idle: list[queue.SimpleQueue] = []  # the mailboxes of threads that have nothing to do
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(mailbox: queue.SimpleQueue) -> None:
    while True:
        work, reports = mailbox.get()
        failure = None
        try:
            work()
        except Exception as error:
            failure = error
        del work
        _idle.append(mailbox)
        reports.put(failure)


def _helper() -> queue.SimpleQueue | None:
    """A free thread's mailbox. Daemons still serve a thread that outlives the main one, as an executor would not."""
    try:
        return _idle.pop()
    except IndexError:
        mailbox: queue.SimpleQueue = queue.SimpleQueue()
    try:
        threading.Thread(target=_serve, args=(mailbox,), name="jaxvr", daemon=True).start()
    except RuntimeError:  # the interpreter is shutting down, or may have no more threads
        return None
    return mailbox


def share(work: Callable[[], None], workers: int, stop: ctypes.c_int32) -> None:
    """Call ``work`` on up to so many threads at once. Each call goes on until nothing is left, or ``stop`` is set.

    The main thread only waits, so Ctrl-C reaches it at once. It then sets ``stop`` and leaves, so ``work`` must
    itself hold all the memory that it touches.
    """
    reports: queue.SimpleQueue = queue.SimpleQueue()
    waits, sent = threading.current_thread() is threading.main_thread(), 0
    try:
        while sent < workers - (not waits) and (mailbox := _helper()) is not None:
            mailbox.put((work, reports))
            sent += 1
        if sent < workers:
            work()
        for _ in range(sent):
            if (failure := reports.get()) is not None:
                raise failure
    except BaseException:
        stop.value = 1
        raise
