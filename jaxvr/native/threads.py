"""Sharing calls of machine code among the cores that the process may use."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> futures.ThreadPoolExecutor:
    """One for each process, since a fork takes no threads along. Threads start only when they are needed."""
    return futures.ThreadPoolExecutor(4 * (os.cpu_count() or 1), thread_name_prefix="jaxvr")


def share(tasks: Sequence[Any], worker: Callable[[], Callable[[Any], None]], stop: ctypes.c_int32) -> None:
    """Run the tasks, each with the function that ``worker()`` gave its thread.

    The calling thread only waits, so Ctrl-C reaches it at once. It then sets ``stop``, which ends the loops.
    """
    waiting = list(reversed(tasks))

    def work() -> None:
        do = worker()
        while not stop.value:
            try:
                task = waiting.pop()
            except IndexError:
                return
            do(task)

    running = [_pool(os.getpid()).submit(work) for _ in range(min(cores(), len(tasks)))]
    try:
        for one in running:
            one.result()
    except BaseException:
        stop.value = 1
        futures.wait(running)
        raise
