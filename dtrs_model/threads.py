"""How the library uses the machine's cores."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from joblib import effective_n_jobs
from threadpoolctl import threadpool_limits

from dtrs_model.errors import InputError

# Called with the steps done and the steps in all.
Progress = Callable[[int, int], None]


@contextmanager
def own_threads(n_jobs: int) -> Iterator[int]:
    """Yield the number of threads for `n_jobs`, with BLAS held to one.

    BLAS threads would fight ours for the cores, and their sums depend on their number.
    """
    if n_jobs == 0:
        raise InputError("n_jobs is 0; use a number of threads, or -1 for every core.")
    with threadpool_limits(limits=1, user_api="blas"):
        yield effective_n_jobs(n_jobs)


def ignore_progress(done: int, total: int) -> None:
    """The `Progress` of a caller who does not watch."""
