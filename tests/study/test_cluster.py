import asyncio
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.study import cluster

distributed = pytest.importorskip("distributed")

RUN = {"steps": 3e7, "seed": 1}


@pytest.fixture(scope="module")
def client():
    with cluster._local_cluster(2) as local, distributed.Client(local, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def idle_client():
    """Of a scheduler with no workers, so that a task waits for ever."""
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty,
        distributed.Client(empty.scheduler_address, timeout=2, set_as_default=False) as connected,
    ):
        yield connected, empty


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def tasks_held(local):
    return len(local.scheduler.tasks)


def tasks_done(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def test_a_cluster_gives_the_digits_of_a_local_run(queue_model, client):
    before = tasks_done(client)
    assert queue_model.solve(scheduler=client, **RUN).results == queue_model.solve(**RUN).results
    assert tasks_done(client) > before + 2


@pytest.mark.parametrize("estimator", ["control-variates", "multilevel"])
def test_so_do_the_estimators_for_many_dimensions(queue_model, client, estimator):
    run = {"query": "x = mean(n + 1e6 * (n >= 60))", "estimator": estimator, "steps": 2e6, "seed": 1}
    before = tasks_done(client)
    assert queue_model.solve(scheduler=client, **run).results == queue_model.solve(**run).results
    assert tasks_done(client) > before + 2


def test_so_do_forced_firings(client):
    model = loads("gsmp m state n in 0.. rule fail after weibull(2, 1000): n += 1")
    run = {"query": "x = reach(n == 2 within 1)", "estimator": "multilevel", "steps": 1e5, "seed": 1}
    before = tasks_done(client)
    assert model.solve(scheduler=client, **run).results == model.solve(**run).results
    assert tasks_done(client) > before + 2


@pytest.mark.parametrize("estimator", ["semi-regen", "time-average"])
def test_so_do_clocks(client, estimator):
    model = loads("gsmp m state n in 0.. rule come rate 3: n += 1 rule go after lognormal(1, 1) copies n: n -= 1")
    run = {"query": "x = mean(n)", "estimator": estimator, "steps": 2e6, "seed": 1}
    before = tasks_done(client)
    assert model.solve(**run, scheduler=client)["x"] == model.solve(**run, threads=1)["x"]
    assert tasks_done(client) > before


def test_a_sweep_goes_to_the_scheduler_at_an_address(queue_file, cosimlac, client):
    arguments = [queue_file, "--sweep", "rho=0.5,-1,0.6,0.7", "--paths", 100, "--seed", 1, "--csv"]
    before = tasks_done(client)
    assert cosimlac(*arguments, "--scheduler", client.scheduler.address).out == cosimlac(*arguments).out
    assert tasks_done(client) >= before + 4


def test_an_error_on_a_worker_comes_through(client):
    with cluster.connect(client, None) as pool:
        answers = pool.map(divmod, 7, [2, 0])
        assert next(answers) == (3, 1)
        with pytest.raises(ZeroDivisionError):
            next(answers)


def test_killing_the_workers_that_hold_the_model_changes_no_digit(queue_model, client, monkeypatch):
    doomed = list(client.run(os.getpid).values())
    deliver = cluster.DaskPool.map

    def deliver_and_kill(*arguments):
        for answer in deliver(*arguments):
            while doomed:
                os.kill(doomed.pop(), signal.SIGKILL)
            yield answer

    monkeypatch.setattr(cluster.DaskPool, "map", deliver_and_kill)
    assert queue_model.solve(scheduler=client, **RUN).results == queue_model.solve(**RUN).results
    assert not doomed


def test_the_command_starts_a_local_cluster(queue_file, cosimlac):
    arguments = [str(queue_file), "--steps", "3e7", "--seed", "1", "--threads", "1", "--csv"]
    command = [sys.executable, "-m", "cosimla_dsl", *arguments, "--scheduler", "local"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == cosimlac(*arguments)


def test_a_scheduler_that_does_not_answer_is_an_error(queue_model, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(CosimlaError, match="cannot reach"):
        queue_model.solve(scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_a_scheduler_with_no_workers_is_an_error(idle_client, monkeypatch):
    monkeypatch.setattr(cluster, "NO_WORKER_SECONDS", 0)
    with (
        cluster.connect(idle_client[1].scheduler_address, None) as pool,
        pytest.raises(CosimlaError, match="no worker"),
    ):
        list(pool.map(divmod, 7, [2]))


def test_waiting_piles_up_no_asyncio_tasks_and_ends_when_the_scheduler_goes(idle_client, monkeypatch):
    client, local = idle_client
    polls = []
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.005)
    monkeypatch.setattr(cluster, "NO_WORKER_SECONDS", 600)
    monkeypatch.setattr(client, "nthreads", lambda: polls.append(None) or {})

    async def count():
        return len(asyncio.all_tasks())

    def asyncio_tasks_after(poll):
        until(lambda: len(polls) >= poll)
        return client.sync(count)

    with ThreadPoolExecutor(1) as thread:
        waiting = thread.submit(
            list, cluster.DaskPool(client, waits_for_workers=False).unordered(divmod, 7, range(1, 21))
        )
        try:
            early, late = asyncio_tasks_after(5), asyncio_tasks_after(len(polls) + 50)
        finally:
            local.close()
        with pytest.raises(CosimlaError, match="connection to the Dask scheduler was lost"):
            waiting.result(timeout=60)
    assert late - early < 20  # one for each future at each poll would be 1,000


def test_ctrl_c_ends_the_wait_and_takes_the_tasks_back(idle_client):
    client, local = idle_client

    def press():
        until(lambda: tasks_held(local) > 20)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
    try:
        threading.Thread(target=press).start()
        pool = cluster.DaskPool(client, waits_for_workers=True)
        with pytest.raises(KeyboardInterrupt):
            list(pool.unordered(divmod, 7, range(1, 21)))
    finally:
        signal.signal(signal.SIGINT, before)
    until(lambda: tasks_held(local) <= 1)  # the pool keeps what the tasks share


# Each worker runs this as it starts.
DIE_AT_ONE_LOAD = """
import os
from cosimla_dsl.study import jobs

def solve_or_die(alike, *others, solve=jobs.solve_together, **rest):
    return os._exit(1) if alike[0].params["rho"] == 0.6 else solve(alike, *others, **rest)

jobs.solve_together = solve_or_die
"""


def test_a_point_that_kills_its_worker_fails_alone(queue_model):
    axes, run = {"rho": [0.5, 0.6, 0.7, 0.8]}, {"paths": 100, "seed": 1}
    expected = queue_model.sweep(axes, **run)
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            # The one worker is sent every point at once, so its first death is blamed on those that wait too.
            scheduler_kwargs={"allowed_failures": 0, "dashboard_address": "127.0.0.1:0"},
            preload=[DIE_AT_ONE_LOAD],
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        local.scheduler.WORKER_SATURATION = float("inf")
        sweep = queue_model.sweep(axes, scheduler=client, **run)
        deaths = [event for _, event in client.get_events("all") if event["action"] == "remove-worker"]
    assert len(deaths[0]["processing-tasks"]) > 1
    assert "the Dask workers that ran this died" in sweep[1].error
    assert [result.results for result in sweep.results] == [expected[k].result.results for k in (0, 2, 3)]


def test_a_missing_extra_names_the_install_command(queue_model, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(CosimlaError, match=r"pip install 'cosimla-dsl\[cluster\]'"):
        queue_model.solve(scheduler="local")
