"""A `joblib.Parallel` that hands over results in order, without polling, and holds only a few.

Joblib's own backends look for a result every 10 ms, which is as long as a small pass of the solver.
They also start a task whenever one ends, so results pile up for a slow caller. And on a cluster
that has one live worker, they do the tasks in the calling process.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from joblib import Parallel, ParallelBackendBase

Item = TypeVar("Item")
Result = TypeVar("Result")
# A task, and the callback by which joblib starts the next one.
Job = tuple[Future[Any], Callable[[], None]]


@contextmanager
def parallel_on(executor: Executor, depth: int) -> Iterator[Parallel]:
    """Yield a reusable `Parallel` that has up to `depth` tasks with `executor`, which it closes."""
    # One more task is started as the caller begins to wait.
    options = {"pre_dispatch": max(depth - 1, 1), "batch_size": 1, "return_as": "generator"}
    with executor, Parallel(backend=_CallerPacedBackend(executor), **options) as parallel:
        yield parallel


def in_order(
    parallel: Parallel, task: Callable[[Item], Result], items: Iterable[Item]
) -> Generator[Result, None, None]:
    """Yield `task` of each item. If the caller stops early, the waiting tasks are cancelled.

    After that, or after an error, `parallel` must not be used again.
    """
    # This is what `delayed` makes, at a fraction of its cost.
    results = parallel((task, (item,), {}) for item in items)
    try:
        for result in results:  # noqa: UP028, since `yield from` would close it.
            yield result
    finally:
        # Closing would cancel them too, but with a warning to the user.
        with suppress(CancelledError):
            results.throw(CancelledError)


class _CallerPacedBackend(ParallelBackendBase):
    """Starts a task when the caller asks for a result, and not when another task ends."""

    supports_return_generator = True

    def __init__(self, executor: Executor) -> None:
        super().__init__(nesting_level=0)
        self._executor = executor
        self._pending: set[Future[Any]] = set()

    def effective_n_jobs(self, n_jobs: int) -> int:
        """The executor sets the real number. With 1, joblib would bypass it."""
        return 2

    def get_nested_backend(self) -> tuple[str, None]:
        """Leave tasks free to use threads themselves."""
        return "threading", None

    def submit(self, func: Callable[[], Any], callback: Callable[[], None]) -> Job:
        future = self._executor.submit(func)
        self._pending.add(future)
        return future, callback

    def retrieve_result(self, out: Job, timeout: float | None = None) -> Any:
        future, start_next = out
        self._pending.remove(future)
        start_next()
        return future.result(timeout)

    def abort_everything(self, ensure_ready: bool = True) -> None:
        while self._pending:
            self._pending.pop().cancel()
