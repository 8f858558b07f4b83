"""A real Dask cluster of worker processes, and a way to lose one of them."""

import logging
import os
import signal
from contextlib import contextmanager
from unittest import mock

from distributed import LocalCluster

from tests.support.memory import SHARED_MEMORY


@contextmanager
def local_workers(count):
    """Yield the scheduler's address.

    The workers make their own fits, and give Polars two threads, so that a test can compare both.
    """
    with (
        mock.patch.dict(os.environ, {SHARED_MEMORY: "", "POLARS_MAX_THREADS": "2"}),
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster.scheduler_address


def watch(monkeypatch, module, name, log, kill_at=None):
    """Make a task log its process. The call numbered `kill_at` kills its own worker outright."""
    original, client = getattr(module, name), os.getpid()

    def task(*arguments):
        with log.open("a") as file:
            file.write(f"{os.getpid()}\n")
        if kill_at and os.getpid() != client and len(log.read_text().split()) >= kill_at:
            try:
                log.with_suffix(".killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        return original(*arguments)

    monkeypatch.setattr(module, name, task)


def other_processes(log):
    return set(map(int, log.read_text().split())) - {os.getpid()}
