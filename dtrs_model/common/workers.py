"""Where work runs: on this machine's threads or, inside `cluster`, on Dask workers."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from contextvars import ContextVar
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
# Called with the steps done and the steps in all.
Progress = Callable[[int, int], None]

CONNECT_SECONDS, WORKER_SECONDS = 15, 60
# What the fit of one block of products takes at most.
BLOCK_GB = 0.75
# Tasks that are under way or waiting, for each thread.
QUEUED = 4

_scratch_folder: ContextVar[Path | None] = ContextVar("scratch_folder", default=None)
_shared_folder: ContextVar[Path | None] = ContextVar("shared_folder", default=None)
# What `own_threads` keeps, by its number of threads, while no call is using it.
_idle: ContextVar[dict[int, Parallel]] = ContextVar("idle_parallel")
_client: ContextVar[Any] = ContextVar("dask_client", default=None)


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

    BLAS threads would fight ours for the cores, and their sums depend on their number. Ours are
    kept meanwhile, since starting them takes as long as a small pass of the solver.
    """
    if n_jobs == 0:
        raise InputError("n_jobs is 0; use a number of threads, or -1 for every core.")
    threads = effective_n_jobs(n_jobs)
    with (
        _libraries(len(sys.modules)).limit(limits=1, user_api="blas"),
        parallel_on(ThreadPoolExecutor(threads), QUEUED * threads) as parallel,
        _holding(_idle, {threads: parallel}),
    ):
        yield threads


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The search for them is slow, and only an import can bring a new one."""
    return ThreadpoolController()


@contextmanager
def cluster(address: str, folder: str | Path) -> Iterator[None]:
    """Run tuning, the fits of blocks and the solver's passes on the Dask scheduler at `address`.

    Workers read their shards from `folder`, which they must see under the same path.
    """
    with (
        connected(address),
        TemporaryDirectory(prefix="shards-", dir=Path(folder).resolve()) as own,
    ):
        sight = _client.get().run(Path(own).is_dir, on_error="ignore")
        if blind := [worker for worker, sees in sight.items() if not sees]:
            raise InputError(
                f"{len(blind)} Dask worker(s), such as {blind[0]}, cannot see {folder}. "
                "Mount it on every worker under the same path."
            )
        with _holding(_shared_folder, Path(own)):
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
    """`releases` has that of each worker, by its address."""
    own = installed_release()
    if others := [worker for worker, release in releases.items() if release != own]:
        raise InputError(
            f"{len(others)} Dask worker(s) have another release of dtrs: {others[0]} has "
            f"{releases[others[0]]}, and this process has {own}. Install the same release on every "
            "worker, and restart them."
        )


@contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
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
    return _on_kept_threads(task, items, threads)


def _on_kept_threads(
    task: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[Result]:
    idle = _idle.get({})
    # A Parallel serves one call at a time, so a call within another starts threads of its own.
    if (kept := idle.pop(threads, None)) is None:
        yield from ahead(task, items, threads, QUEUED * threads)
        return
    yield from in_order(kept, task, items)
    # Not after an error or an early stop: joblib would hand its leftover tasks to the next call.
    idle[threads] = kept


def ahead(
    task: Callable[[Item], Result], items: Iterable[Item], threads: int, depth: int = 0
) -> Iterator[Result]:
    """Yield `task` of each item, in order, while `depth` are under way: by default, `threads`."""
    with parallel_on(ThreadPoolExecutor(threads), depth or threads) as parallel:
        yield from in_order(parallel, task, items)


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
    if (client := _client.get()) is None:
        return on_threads(task, items, threads)
    return _on_cluster(client, task, items)


def _on_cluster(
    client: Any, task: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    from distributed import get_worker

    own, probe = installed_release(), _release_probe()

    def on_worker(item: Item) -> tuple[str, str, Any]:
        """Each task names its worker's release, since a worker may join or restart at any time."""
        worker, release = get_worker().address, probe()
        if release != own:
            return worker, release, None
        _prepare_worker()
        return worker, release, task(item)

    # While all workers restart there are none, and the tasks wait for them.
    threads = max(sum(client.nthreads().values()), 1)
    with (
        parallel_on(client.get_executor(pure=False), QUEUED * threads) as parallel,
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


def watched(results: Iterable[Result], count: int, progress: Progress) -> Iterator[Result]:
    for done, result in enumerate(results, start=1):
        progress(done, count)
        yield result


def ignore_progress(done: int, total: int) -> None:
    """The `Progress` of a caller who does not watch."""
