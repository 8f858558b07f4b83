"""Where work runs: on this machine's threads or, inside `cluster`, on Dask workers."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from threadpoolctl import ThreadpoolController, threadpool_limits

from dtrs_model.common.errors import InputError
from dtrs_model.common.memory import reuse_memory

Item = TypeVar("Item")
Result = TypeVar("Result")
# Called with the steps done and the steps in all.
Progress = Callable[[int, int], None]

CONNECT_SECONDS, WORKER_SECONDS = 15, 60
# What the fit of one block of products takes at most.
BLOCK_GB = 0.75

_scratch_folder: ContextVar[Path | None] = ContextVar("scratch_folder", default=None)
_shared_folder: ContextVar[Path | None] = ContextVar("shared_folder", default=None)


@dataclass(frozen=True)
class Effort:
    """How a fit goes about its work. Only the seed can change a result."""

    seed: int = 0
    threads: int = 1
    memory_gb: float | None = None

    @property
    def blocks_at_once(self) -> int:
        room = self.threads if self.memory_gb is None else int(self.memory_gb / BLOCK_GB)
        return max(min(self.threads, room), 1)


@contextmanager
def own_threads(n_jobs: int) -> Iterator[int]:
    """Yield the number of threads for `n_jobs`, with BLAS held to one.

    BLAS threads would fight ours for the cores, and their sums depend on their number.
    """
    if n_jobs == 0:
        raise InputError("n_jobs is 0; use a number of threads, or -1 for every core.")
    with _libraries(len(sys.modules)).limit(limits=1, user_api="blas"):
        yield effective_n_jobs(n_jobs)


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The search for them is slow, and only an import can bring a new one."""
    return ThreadpoolController()


@contextmanager
def cluster(address: str, folder: str | Path) -> Iterator[None]:
    """Run tuning, the fits of blocks and the solver's passes on the Dask scheduler at `address`.

    Workers read their shards from `folder`, which they must see under the same path.
    """
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A cluster needs the dask extra: pip install ".[dask]".') from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client, TemporaryDirectory(prefix="shards-", dir=Path(folder).resolve()) as scratch:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The Dask scheduler at {address} has no workers.") from None
        sight = client.run(Path(scratch).is_dir, on_error="ignore")
        if blind := [worker for worker, sees in sight.items() if not sees]:
            raise InputError(
                f"{len(blind)} Dask worker(s), such as {blind[0]}, cannot see {folder}. "
                "Mount it on every worker under the same path."
            )
        token = _shared_folder.set(Path(scratch))
        try:
            yield
        finally:
            _shared_folder.reset(token)


def shared_folder() -> Path | None:
    """Inside `cluster`, a scratch folder that its workers can read."""
    return _shared_folder.get()


@contextmanager
def scratch_in(folder: Path) -> Iterator[None]:
    """Have `scratch` use `folder`, and not the system's temporary one, which may be in memory."""
    token = _scratch_folder.set(folder)
    try:
        yield
    finally:
        _scratch_folder.reset(token)


def scratch() -> Path:
    """Make a folder that any workers can read. The caller removes it."""
    return Path(mkdtemp(prefix="dtrs-", dir=shared_folder() or _scratch_folder.get()))


def on_threads(
    task: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[Result]:
    """Yield `task` of each item, in order. Tasks may share memory."""
    if (threads := effective_n_jobs(threads)) == 1 or len(items) < 2:
        return map(task, items)
    return (result for _, result in ahead(task, items, threads, depth=4 * threads))


def ahead(
    task: Callable[[Item], Result], items: Iterable[Item], threads: int, depth: int = 0
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with its `task`, while one for each thread, or `depth`, are under way.

    Joblib would hold all results for a slow caller, and looks for them only every 10 ms.
    """
    coming: deque[tuple[Item, Future[Result]]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            coming.append((item, pool.submit(task, item)))
            if len(coming) == (depth or threads):
                yield coming[0][0], coming.popleft()[1].result()
        while coming:
            yield coming[0][0], coming.popleft()[1].result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def behind(task: Callable[[Item], object]) -> Iterator[Callable[[Item], None]]:
    """Yield a function that has `task` done on an item, in order, while the next is being made."""
    pending: list[Future[object]] = []

    def hand_over(item: Item) -> None:
        if pending:
            pending.pop().result()
        pending.append(pool.submit(task, item))

    with ThreadPoolExecutor(1) as pool:
        yield hand_over
        for each in pending:
            each.result()


def on_workers(
    task: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterable[Result]:
    """Like `on_threads`, but on the cluster if there is one."""
    if shared_folder() is None:
        return on_threads(task, items, threads)
    with parallel_config(backend="dask"):
        pool = Parallel(-1, return_as="generator", batch_size=1)
    # Items travel inside the function. Joblib would scatter a large argument to one worker, and
    # Dask cannot recover scattered data when that worker dies.
    return pool(delayed(partial(_on_worker, task, item))() for item in items)


def _on_worker(task: Callable[[Item], Result], item: Item) -> Result:
    _prepare_worker()
    return task(item)


@cache
def _prepare_worker() -> None:
    reuse_memory()
    threadpool_limits(limits=1, user_api="blas")


def watched(results: Iterable[Result], count: int, progress: Progress) -> Iterator[Result]:
    for done, result in enumerate(results, start=1):
        progress(done, count)
        yield result


def ignore_progress(done: int, total: int) -> None:
    """The `Progress` of a caller who does not watch."""
