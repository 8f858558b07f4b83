import os
import shutil
import socket
import threading

import pytest
from distributed import Client
from joblib import Parallel
from polars.testing import assert_frame_equal

from dtrs_model import DTRS, Columns, InputError, cluster
from dtrs_model.common import release
from dtrs_model.common.workers import on_threads, on_workers, scratch_in, thread_pool
from dtrs_model.panel import blocks
from dtrs_model.solver import shards
from tests.support.cluster import local_workers, other_processes, watch
from tests.support.sales import tensor_rows

ROWS = tensor_rows(rho=0.5)
COLUMNS = Columns({"user": "region", "item": "kind"}, time="t", time_group="season", target="y")


@pytest.fixture(scope="module")
def address():
    with local_workers(2) as found:
        yield found


def forecasts():
    return DTRS(2, 1.0, "ar1", tol=1e-2, n_jobs=2).fit(ROWS, COLUMNS).predict(ROWS, [95])


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_threaded_fit_to_the_bit(
    address, tmp_path, monkeypatch
):
    monkeypatch.setattr(shards, "SHARD_ROWS", 3000)
    expected, log = forecasts(), tmp_path / "log"
    watch(monkeypatch, shards, "_run", log, kill_at=50)
    with cluster(address, tmp_path):
        found = forecasts()
    assert_frame_equal(found, expected, check_exact=True)
    assert len(other_processes(log)) >= 2
    assert log.with_suffix(".killed").exists()
    assert not list(tmp_path.glob("shards-*"))


@pytest.mark.slow
def test_a_single_worker_still_does_the_work_and_reports_its_errors(tmp_path):
    with local_workers(1) as lone, cluster(lone, tmp_path):
        found = list(on_workers(lambda n: (n, os.getpid()), range(9), threads=2))
        with pytest.raises(ZeroDivisionError):
            list(on_workers(lambda n: 1 / n, range(9), threads=2))
    assert [n for n, _ in found] == list(range(9))
    assert os.getpid() not in {process for _, process in found}


@pytest.mark.slow
def test_a_worker_that_restarts_with_other_code_is_refused(tmp_path, monkeypatch):
    for package in release.PACKAGES:
        shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("*.nb?"))
    with (tmp_path / "dtrs_pipeline/limits.py").open("a") as file:
        file.write("COLUMNS = 7\n")
    with local_workers(1) as lone:
        with cluster(lone, tmp_path):
            assert list(on_workers(abs, [-1], threads=1)) == [1]
            # A new worker takes its path from this process.
            monkeypatch.syspath_prepend(tmp_path)
            Client.current().restart()
            with pytest.raises(InputError, match=r"tcp://127.0.0.1:\d+ has \d"):
                list(on_workers(abs, range(9), threads=1))
        with pytest.raises(InputError, match=r"^1 Dask worker"), cluster(lone, tmp_path):
            pass


def test_threads_keep_the_order_and_wait_for_a_slow_caller():
    begun = []
    results = on_threads(lambda n: begun.append(n) or -n, range(100), threads=2)
    for n, result in enumerate(results):
        assert result == -n
        assert len(begun) <= n + 8
    assert len(begun) == 100


def test_one_parallel_serves_every_pass_of_a_fit(monkeypatch):
    calls, call = [], Parallel.__call__
    monkeypatch.setattr(Parallel, "__call__", lambda *given: calls.append(given[0]) or call(*given))
    monkeypatch.setattr(shards, "SHARD_ROWS", 3000)
    DTRS(2, 1.0, tol=1e-2, n_jobs=2).fit(ROWS, COLUMNS)
    assert len(calls) > 10
    assert len(set(calls)) == 1


@pytest.mark.filterwarnings("error")
def test_an_error_or_an_early_stop_leaves_nothing_to_the_next_call():
    with thread_pool(2):
        with pytest.raises(ZeroDivisionError):
            list(on_threads(lambda n: 1 / n, range(99), threads=2))
        assert next(on_threads(abs, range(-99, 0), threads=2)) == 99
        assert list(on_threads(abs, range(99), threads=2)) == list(range(99))


def test_kept_threads_serve_many_passes_and_tasks_that_use_threads_themselves():
    def nested(n):
        return threading.current_thread(), sum(on_threads(abs, range(-n, 0), threads=2))

    with thread_pool(2):
        passes = [list(on_threads(nested, range(9), threads=2)) for _ in range(5)]
    used = {thread for found in passes for thread, _ in found}
    assert [total for _, total in passes[-1]] == [n * (n + 1) // 2 for n in range(9)]
    assert len(used) <= 2
    assert not any(thread.is_alive() for thread in used)


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("dtrs_model.common.workers.CONNECT_SECONDS", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        nobody = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler"), cluster(nobody, tmp_path):
            forecasts()


@pytest.mark.slow
@pytest.mark.parametrize("correlation", ["ar1", "exchangeable"])
def test_a_table_that_stays_on_disk_gives_the_same_fit(address, tmp_path, monkeypatch, correlation):
    def fit(rows=ROWS):
        return DTRS(2, 1.0, correlation, tol=1e-2).fit(rows, COLUMNS).predict(ROWS, [95])

    held = fit()
    monkeypatch.setattr(blocks, "LARGE_ROWS", 1000)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 1500)
    with scratch_in(tmp_path):
        assert_frame_equal(on_disk := fit(), held, rel_tol=1e-6)
        with pytest.raises(InputError, match="share their"):
            fit(ROWS.vstack(ROWS.tail(1)))
    # The test above has AR-1 on a cluster.
    if correlation == "exchangeable":
        with cluster(address, tmp_path):
            assert_frame_equal(fit(), on_disk, check_exact=True)
