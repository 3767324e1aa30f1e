"""Runs tasks in parallel. Results come back in order, so the number of workers changes no digit."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Protocol, TypeVar

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Report = TypeVar("Report")

# Windows does not end a thread's wait at Ctrl-C, so a wait that may be long is made in parts of this length.
WAIT_SECONDS = 0.1

_worker = threading.local()


class Pool(Protocol):
    """Workers that run tasks: threads, or a cluster."""

    def map(
        self, function: Callable[[Shared, Task], Report], shared: Shared, tasks: Iterable[Task]
    ) -> Iterator[Report]:
        """Yield `function(shared, task)` for each task, in order."""
        ...


class Threads:
    """A pool of threads. If the caller stops reading the results, the tasks that are left are abandoned."""

    def __init__(self, count: int) -> None:
        self.count = count

    def map(
        self, function: Callable[[Shared, Task], Report], shared: Shared, tasks: Iterable[Task]
    ) -> Iterator[Report]:
        tasks = list(tasks)
        if self.count == 1 or len(tasks) == 1:
            yield from (function(shared, task) for task in tasks)
            return
        abandoned = threading.Event()
        executor = ThreadPoolExecutor(self.count, initializer=setattr, initargs=(_worker, "abandoned", abandoned))
        running: deque[Future[Report]] = deque()
        try:
            for task in tasks:
                running.append(executor.submit(function, shared, task))
                if len(running) > 4 * self.count:
                    yield _result_of(running.popleft())
            while running:
                yield _result_of(running.popleft())
        finally:
            abandoned.set()
            executor.shutdown(wait=False, cancel_futures=True)


def _result_of(future: Future[Report]) -> Report:
    while not future.done():
        wait([future], WAIT_SECONDS)
    return future.result()


def stop_if_abandoned() -> None:
    """End this thread's task if there was an error or Ctrl-C elsewhere. A long task calls this at intervals."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError
