"""Solve several points of one model at a time, on threads or on a cluster."""

from __future__ import annotations

import contextlib
import itertools
import queue
import threading
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from cosimla_dsl.options import Job, Progress, cores
from cosimla_dsl.result import Point
from cosimla_dsl.simulation.pool import WAIT_SECONDS
from cosimla_dsl.study import cluster, jobs

Place = tuple[int, dict[str, Any]]  # a point's number, and the parameters that it changes
Solver = Callable[[Job, list[Place], Progress | None], list[Point]]  # makes one run, and gives errors as points


class _Abandoned(BaseException):
    """Unwinds a thread whose point is no longer wanted."""


def side_by_side(
    solve: Solver, job: Job, runs: list[list[Place]], pool: cluster.DaskPool | None
) -> Generator[tuple[int, Point]]:
    """Yield each point with its number as soon as its run has ended. Closing the generator stops the other runs."""
    return _on_cluster(solve, job, runs, pool) if pool else _on_threads(solve, job, runs)


def _on_cluster(
    solve: Solver, job: Job, runs: list[list[Place]], pool: cluster.DaskPool
) -> Generator[tuple[int, Point]]:
    job = jobs.with_options(job, threads=1)  # a worker already runs one point on each of its cores
    for places, answer in pool.unordered(partial(_quietly, solve), job, runs):
        points = answer if isinstance(answer, list) else [Point(values, error=str(answer)) for _, values in places]
        yield from zip((position for position, _ in places), points, strict=True)


def _quietly(solve: Solver, job: Job, places: list[Place]) -> list[Point]:
    return solve(job, places, None)


def _on_threads(solve: Solver, job: Job, runs: list[list[Place]]) -> Generator[tuple[int, Point]]:
    """Solve several points at a time on threads, which share the compiled kernels."""
    waiting = iter(runs)
    done: queue.SimpleQueue[tuple[int, Point] | BaseException] = queue.SimpleQueue()
    stop = threading.Event()

    def stop_if_abandoned(phase: str, fraction: float | None) -> None:
        if stop.is_set():
            raise _Abandoned

    def work() -> None:
        # Each point may use all the threads too: else the last and slowest would leave cores idle.
        try:
            while not stop.is_set() and (places := next(waiting, None)):
                for (position, _), point in zip(places, solve(job, places, stop_if_abandoned), strict=True):
                    done.put((position, point))
        except BaseException as error:
            done.put(error)

    try:
        for _ in range(min(job.options.threads or cores(), len(runs))):
            threading.Thread(target=work, daemon=True).start()
        for _ in itertools.chain(*runs):
            if isinstance(outcome := _next_of(done), BaseException):
                raise outcome
            yield outcome
    finally:
        stop.set()


def _next_of(done: queue.SimpleQueue[tuple[int, Point] | BaseException]) -> tuple[int, Point] | BaseException:
    while True:
        with contextlib.suppress(queue.Empty):
            return done.get(timeout=WAIT_SECONDS)
