"""Where work runs: on this machine's threads or, inside `cluster`, on Dask workers."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import import_module
from importlib.metadata import version
from operator import call
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any, TypeVar

from joblib import Parallel, effective_n_jobs
from threadpoolctl import ThreadpoolController, threadpool_limits

from dtrs_model.common.errors import InputError
from dtrs_model.common.memory import reuse_memory
from dtrs_model.common.parallel import in_order, parallel_on
from dtrs_model.common.release import installed_release

Item = TypeVar("Item")
Result = TypeVar("Result")
Other = TypeVar("Other")
# Called with the steps done and the steps in all.
Progress = Callable[[int, int], None]

# How long to wait for a scheduler, and then for its first worker, which may still be starting.
CONNECT_SECONDS = 15
WORKER_SECONDS = 60
# What the fit of one block of products takes at most.
BLOCK_GB = 0.75
# Tasks that are under way or waiting, for each thread. Enough that no thread idles, and few enough
# that their results do not fill the memory.
TASKS_PER_THREAD = 4

_scratch_folder: ContextVar[Path | None] = ContextVar("scratch_folder", default=None)
_shared_folder: ContextVar[Path | None] = ContextVar("shared_folder", default=None)
# The pool of `thread_pool`, under its number of threads, while no call is using it.
_idle_pools: ContextVar[dict[int, Parallel]] = ContextVar("idle_parallel")
_client: ContextVar[Any] = ContextVar("dask_client", default=None)


@dataclass(frozen=True)
class Runtime:
    """The seed, the threads and the memory that a fit is given. Only the seed changes a result."""

    seed: int = 0
    threads: int = 1
    memory_gb: float | None = None

    @property
    def blocks_at_once(self) -> int:
        """How many blocks of products can be fitted together, within the threads and memory."""
        room = self.threads if self.memory_gb is None else int(self.memory_gb / BLOCK_GB)
        return max(min(self.threads, room), 1)


@contextmanager
def thread_pool(n_jobs: int) -> Iterator[int]:
    """Keep a pool for `on_threads`, hold BLAS to one thread, and yield the number for `n_jobs`.

    BLAS threads would fight ours for the cores, and their sums depend on their number. Ours are
    kept between calls, since starting them takes as long as a small pass of the solver.
    """
    if n_jobs == 0:
        raise InputError("n_jobs is 0; use a number of threads, or -1 for every core.")
    threads = effective_n_jobs(n_jobs)
    with (
        _libraries(len(sys.modules)).limit(limits=1, user_api="blas"),
        parallel_on(ThreadPoolExecutor(threads), TASKS_PER_THREAD * threads) as parallel,
        _holding(_idle_pools, {threads: parallel}),
    ):
        yield threads


@lru_cache(maxsize=1)
def _libraries(module_count: int) -> ThreadpoolController:
    """Find the loaded BLAS libraries. That is slow, so it is done again only after an import."""
    return ThreadpoolController()


@contextmanager
def cluster(address: str, folder: str | Path) -> Iterator[None]:
    """Within a `with` block, run tuning, the fits of blocks and the solver's passes on Dask.

    Results are the same to the bit as on threads. It needs the `dask` extra, and the same release
    of dtrs on every worker.

    Args:
        address: That of the Dask scheduler, such as `tcp://scheduler:8786`.
        folder: Where the workers read their data. Each must see it under the same path. What is
            written there is removed at the end of the block.

    Raises:
        InputError: If Dask is not installed, no scheduler answers, it has no workers, or a worker
            has another release or cannot see `folder`.

    Example:
        >>> from dtrs_model import DTRS, cluster, simulate
        >>> data = simulate()
        >>> with cluster("tcp://scheduler:8786", "/mnt/shared"):  # doctest: +SKIP
        ...     model = DTRS().fit(data.train, data.columns)
    """
    with (
        connected(address),
        TemporaryDirectory(prefix="shards-", dir=Path(folder).resolve()) as subfolder,
    ):
        sees_folder = _client.get().run(Path(subfolder).is_dir, on_error="ignore")
        if blind := [worker for worker, sees in sees_folder.items() if not sees]:
            raise InputError(
                f"{len(blind)} Dask worker(s), such as {blind[0]}, cannot see {folder}. "
                "Mount it on every worker under the same path."
            )
        with _holding(_shared_folder, Path(subfolder)):
            yield


@contextmanager
def connected(address: str) -> Iterator[None]:
    """Like `cluster`, for tasks that need no `scratch`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A cluster needs the dask extra: pip install ".[dask]".') from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client, _holding(_client, client):
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The Dask scheduler at {address} has no workers.") from None
        _refuse_other_releases(client.run(_release_probe(), on_error="ignore"))
        yield


def _release_probe() -> Callable[[], str]:
    """Return a function that names the release of dtrs where it is called.

    Being nested, it is pickled by value, and so runs on a worker with any release or with none.
    """

    def probe() -> str:
        with suppress(ImportError):
            return import_module("dtrs_model.common.release").installed_release()
        # Early releases can tell only their version.
        with suppress(ImportError):
            return version("dtrs")
        return "none"

    return probe


def _refuse_other_releases(releases: dict[str, str]) -> None:
    """Raise unless the release of each worker, given by its address, is that of this process."""
    local_release = installed_release()
    if others := [worker for worker, release in releases.items() if release != local_release]:
        raise InputError(
            f"{len(others)} Dask worker(s) have another release of dtrs: {others[0]} has "
            f"{releases[others[0]]}, and this process has {local_release}. Install the same "
            "release on every worker, and restart them."
        )


@contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Set a context variable for the length of a `with` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def shared_folder() -> Path | None:
    """Inside `cluster`, a scratch folder that its workers can read."""
    return _shared_folder.get()


def scratch_in(folder: Path) -> AbstractContextManager[None]:
    """Have `scratch` use `folder`, and not the system's temporary one, which may be in memory."""
    return _holding(_scratch_folder, folder)


def scratch() -> Path:
    """Make a folder that any workers can read. The caller removes it."""
    return Path(mkdtemp(prefix="dtrs-", dir=shared_folder() or _scratch_folder.get()))


def on_threads(
    task: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[Result]:
    """Yield `task` of each item, in order. Tasks may share memory."""
    if threads < 1:
        threads = effective_n_jobs(threads)
    if threads == 1 or len(items) < 2:
        return map(task, items)
    return _on_pool(task, items, threads)


def _on_pool(
    task: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[Result]:
    idle = _idle_pools.get({})
    # A Parallel serves one call at a time, so a call within another starts threads of its own.
    pool = idle.pop(threads, None)
    if pool is None:
        yield from map_in_order(task, items, threads, TASKS_PER_THREAD * threads)
        return
    yield from in_order(pool, task, items)
    # Not after an error or an early stop: joblib would hand its leftover tasks to the next call.
    idle[threads] = pool


def map_in_order(
    task: Callable[[Item], Result], items: Iterable[Item], threads: int, depth: int = 0
) -> Iterator[Result]:
    """Yield `task` of each item, in order, from threads that work ahead of the caller.

    At most `depth` items are under way or waiting: by default, as many as `threads`.
    """
    with parallel_on(ThreadPoolExecutor(threads), depth or threads) as parallel:
        yield from in_order(parallel, task, items)


@contextmanager
def in_background(task: Callable[[Item], object]) -> Iterator[Callable[[Item], None]]:
    """Yield a function that hands an item to `task` on another thread, such as a writer's.

    The caller can make the next item meanwhile. Handing that over waits for the last to be done.
    """
    pending: list[Future[object]] = []

    def hand_over(item: Item) -> None:
        if pending:
            pending.pop().result()
        pending.append(pool.submit(task, item))

    with ThreadPoolExecutor(1) as pool:
        yield hand_over
        for future in pending:
            future.result()


def both(
    first: Callable[[], Result], second: Callable[[], Other], at_once: bool
) -> tuple[Result, Other]:
    """Return the results of two tasks, done `at_once` or in turn. Either may use the cluster."""
    if not at_once:
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        beside = pool.submit(copy_context().run, first)
        result = second()
        return beside.result(), result


def on_workers(
    task: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterable[Result]:
    """Like `on_threads`, but on the cluster if there is one."""
    client = _client.get()
    if client is None:
        return on_threads(task, items, threads)
    return _on_cluster(client, task, items)


def _on_cluster(
    client: Any, task: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    from distributed import get_worker

    local_release = installed_release()
    probe = _release_probe()

    def on_worker(item: Item) -> tuple[str, str, Any]:
        """Each task names its worker's release, since a worker may join or restart at any time."""
        worker = get_worker().address
        release = probe()
        if release != local_release:
            return worker, release, None
        _prepare_worker()
        return worker, release, task(item)

    # While all workers restart there are none, and the tasks wait for them.
    threads = max(sum(client.nthreads().values()), 1)
    with (
        parallel_on(client.get_executor(pure=False), TASKS_PER_THREAD * threads) as parallel,
        # So that an early stop cancels the waiting tasks, before the executor waits for them.
        closing(in_order(parallel, on_worker, items)) as answers,
    ):
        for worker, release, result in answers:
            _refuse_other_releases({worker: release})
            yield result


def on_a_worker(task: Callable[[], Result]) -> Result:
    """Do `task` on the cluster if there is one, and else here."""
    (result,) = on_workers(call, [task], 1)
    return result


@cache
def _prepare_worker() -> None:
    reuse_memory()
    threadpool_limits(limits=1, user_api="blas")


def with_progress(results: Iterable[Result], count: int, progress: Progress) -> Iterator[Result]:
    """Yield the `count` results, and report each to `progress`."""
    for done, result in enumerate(results, start=1):
        progress(done, count)
        yield result


def ignore_progress(done: int, total: int) -> None:
    """The `Progress` of a caller who does not watch."""
