"""Spread work over a Dask cluster."""

from __future__ import annotations

import contextlib
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

from cosimla_dsl import __version__
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.extras import require
from cosimla_dsl.options import cores

if TYPE_CHECKING:
    from distributed import Client, Future

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Answer = TypeVar("Answer")

CONNECT_SECONDS = 4
NO_WORKER_SECONDS = 20
_POLL_SECONDS = 0.25  # how often a wait checks that the scheduler and some worker are still there
# Tasks in flight: enough that no worker waits for its next one, and few enough to bound the memory for answers.
_TASKS_PER_THREAD, _LEAST_TASKS = 4, 32
_LOST = "the connection to the Dask scheduler was lost"


class KilledWorkerError(CosimlaError):
    """Dask gave a task up, because each worker that held it died."""


class DaskPool:
    """Runs pure functions on a cluster. Dask repeats whatever a dead worker took with it, so no digit changes."""

    def __init__(self, client: Client, waits_for_workers: bool) -> None:
        self._client = client
        self._waits_for_workers = waits_for_workers  # a user's own client may be waiting in a queue for its workers
        self._shared: tuple[object, Future[bytes]] | None = None
        self._task_ended = threading.Event()

    @property
    def client(self) -> Client:
        return self._client

    def map(
        self, function: Callable[[Shared, Task], Answer], shared: Shared, tasks: Iterable[Task]
    ) -> Generator[Answer]:
        """Yield `function(shared, task)` for each task, in order."""
        for _, answer in self._stream(function, shared, tasks, ordered=True):
            if isinstance(answer, KilledWorkerError):
                raise answer
            yield answer

    def unordered(
        self, function: Callable[[Shared, Task], Answer], shared: Shared, tasks: Iterable[Task]
    ) -> Generator[tuple[Task, Answer | KilledWorkerError]]:
        """Yield each task with its answer, as soon as it is done. A task that kills its workers fails alone.

        Dask blames a death on all the tasks queued at that worker, so each that it gives up is run again by itself.
        """
        suspects = []
        for task, answer in self._stream(function, shared, tasks, ordered=False):
            if isinstance(answer, KilledWorkerError):
                suspects.append(task)
            else:
                yield task, answer
        for task in suspects:
            yield from self._stream(function, shared, [task], ordered=False)

    def _stream(
        self, function: Callable[[Shared, Task], Answer], shared: Shared, tasks: Iterable[Task], ordered: bool
    ) -> Generator[tuple[Task, Answer | KilledWorkerError]]:
        """Yield each task with its answer, and keep a bounded number of tasks on the cluster at a time."""
        waiting = iter(tasks)
        running: dict[Future[bytes], Task] = {}
        with _cluster_faults():
            most_running = max(_LEAST_TASKS, _TASKS_PER_THREAD * sum(self._client.nthreads().values()))
        try:
            while True:
                with _cluster_faults():
                    if len(running) <= most_running // 2:
                        running |= self._submit(function, shared, list(islice(waiting, most_running - len(running))))
                    if not running:
                        return
                    done = self._first_done(list(running)[:1] if ordered else list(running))
                    task = running.pop(done)
                    answer, error = _outcome(done)
                if error is not None:
                    raise error
                yield task, answer
        finally:
            for future in running:
                future.release()  # its callback would keep it alive, and the cluster at work on it

    def _submit(
        self, function: Callable[[Shared, Task], Answer], shared: Shared, tasks: list[Task]
    ) -> dict[Future[bytes], Task]:
        # Pickled here, so that Dask does not look into a task for keys of its own.
        calls = [pickle.dumps((function, task)) for task in tasks]
        futures = self._client.map(_work, calls, parcel=self._send(shared), version=__version__, pure=False)
        for future in futures:
            future.add_done_callback(lambda _: self._task_ended.set())
        return dict(zip(futures, tasks, strict=True))

    def _send(self, shared: object) -> Future[bytes]:
        """Put what the tasks share on the cluster: as a task's result, which unlike scattered data can be remade."""
        if self._shared is None or self._shared[0] is not shared or self._shared[1].status == "error":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._shared = shared, self._client.submit(bytes, pickle.dumps(shared), pure=False)
        return self._shared[1]

    def _first_done(self, futures: list[Future[bytes]]) -> Future[bytes]:
        """Wait for one of these. Dask's own `wait` leaves an asyncio task for each future whenever it times out."""
        worker_seen = time.monotonic()
        while not (done := [future for future in futures if future.done()]):
            if self._task_ended.wait(_POLL_SECONDS):
                self._task_ended.clear()
            elif self._client.status != "running":
                raise CosimlaError(_LOST)
            elif self._waits_for_workers or self._client.nthreads():
                worker_seen = time.monotonic()
            elif time.monotonic() - worker_seen > NO_WORKER_SECONDS:
                raise CosimlaError(
                    f"the Dask scheduler has had no worker for {NO_WORKER_SECONDS} seconds",
                    hint="start one with `dask worker ADDRESS`",
                )
        if done[0].cancelled() and self._client.status != "running":
            raise CosimlaError(_LOST)
        return done[0]


def _outcome(future: Future[bytes]) -> tuple[Any, Exception | None]:
    """Return the answer and the error from `_work`. If Dask gave the task up, the answer is a `KilledWorkerError`."""
    from distributed import KilledWorker

    try:
        return pickle.loads(future.result())
    except KilledWorker:
        hint = "they may have run out of memory: see their logs, and lower --max-states or give them more"
        return KilledWorkerError("the Dask workers that ran this died", hint=hint), None


@contextlib.contextmanager
def _cluster_faults() -> Iterator[None]:
    """Turn any exception from Dask into a `CosimlaError`."""
    from concurrent.futures import CancelledError

    try:
        yield
    except CosimlaError:
        raise
    except (Exception, CancelledError) as error:  # Dask raises a bare Exception for a closed client
        raise CosimlaError(
            f"the Dask cluster failed: {type(error).__name__}: {error}",
            hint=f"the scheduler and each worker need cosimla-dsl {__version__}, and must stay up",
        ) from error


_unpacked = lru_cache(maxsize=2)(pickle.loads)  # the tasks of a round share one parcel


def _work(call: bytes, parcel: bytes, version: str) -> bytes:
    """Run one task on a worker. Its error is returned and not raised, so that it is not taken for the cluster's.

    `parcel` is the pickle of what the tasks share. Workers of other versions are called by this signature too, and
    can only report the mismatch if it stays as it is.
    """
    try:
        if version != __version__:
            raise CosimlaError(f"a Dask worker has cosimla-dsl {__version__}, but this run has {version}")
        function, task = pickle.loads(call)
        return pickle.dumps((function(_unpacked(parcel), task), None))
    except Exception as error:
        return pickle.dumps((None, error))


@contextlib.contextmanager
def connect(scheduler: str | Client | None, threads: int | None) -> Iterator[DaskPool | None]:
    """Yield the pool at an address, on a new cluster (`local`), or behind a user's client, which stays open.

    With no scheduler, yield None.
    """
    if scheduler is None:
        yield None
        return
    require("distributed", "cluster", "--scheduler")
    from distributed import Client

    if isinstance(scheduler, Client):
        yield DaskPool(scheduler, waits_for_workers=True)
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise UsageError(f"--scheduler takes an address, `local` or a Dask client, not {scheduler!r}")
    with contextlib.ExitStack() as stack:
        try:
            address = stack.enter_context(_local_cluster(threads)) if scheduler == "local" else _reachable(scheduler)
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except Exception as error:  # what answers at a wrong address can fail Dask's handshake in any way
            raise CosimlaError(
                f"cannot reach a Dask scheduler at {scheduler}: {str(error) or 'no answer'}",
                hint="give the address that `dask scheduler` prints, or `local` to start a cluster here",
            ) from error
        yield DaskPool(client, waits_for_workers=False)


def _reachable(address: str) -> str:
    """Return the address once a scheduler has answered there. A client would wait for ever on a silent open port."""
    import asyncio
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Security, comm

    async def greet() -> None:
        async with asyncio.timeout(CONNECT_SECONDS):
            connection = await comm.connect(address, **Security().get_connection_args("client"))
            await connection.close()

    with ThreadPoolExecutor(1) as thread:  # a notebook's own thread has an event loop already
        thread.submit(asyncio.run, greet()).result()
    return address


def _local_cluster(workers: int | None) -> Any:
    import logging

    from distributed import LocalCluster

    with _sigint_blocked():
        return LocalCluster(
            n_workers=workers or cores(),
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},  # else it takes port 8787
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        )


@contextlib.contextmanager
def _sigint_blocked() -> Iterator[None]:
    """Block SIGINT inside the block. Workers started there inherit that, so a terminal's Ctrl-C spares them."""
    if sys.platform == "win32":
        from ctypes import windll

        windll.kernel32.SetConsoleCtrlHandler(None, True)
        try:
            yield
        finally:
            windll.kernel32.SetConsoleCtrlHandler(None, False)
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
