"""Independent jobs on all cores. XLA releases the GIL, so threads are enough."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .._configure import core_count
from .._model.numbers import float_type

Job = TypeVar("Job")
Result = TypeVar("Result")
_thread = threading.local()


def in_threads(work: Callable[[Job], Result], jobs: Iterable[Job]) -> list[Result]:
    """`map`. Jobs that a job starts stay in its thread, since the cores are busy by then."""
    jobs, is_double = list(jobs), float_type() == np.float64
    if len(jobs) < 2 or getattr(_thread, "is_worker", False):
        return [work(job) for job in jobs]

    def as_worker(job: Job) -> Result:
        _thread.is_worker = True
        with jax.enable_x64(is_double):  # a thread does not inherit the caller's context
            return work(job)

    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(as_worker, jobs))


@contextlib.contextmanager
def serial_algebra() -> Iterator[None]:
    """NumPy and SciPy each have threads that spin while they wait. On a fit's small matrices, and
    beside its own threads, they can make it ten times as slow."""
    controller = _controller()
    with controller.limit(limits=1, user_api="blas") if controller else contextlib.nullcontext():
        yield


@functools.cache
def _controller() -> Any:
    importlib.import_module("scipy.linalg")  # only what has been loaded can be limited
    try:
        return importlib.import_module("threadpoolctl").ThreadpoolController()
    except ImportError:
        return None  # it only saves time, so an older installation goes on without it
