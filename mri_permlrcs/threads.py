"""One level of parallelism: Python threads over single-threaded NumPy, BLAS and FINUFFT calls."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

_POOL_NAME = "mri-permlrcs"


def thread_count() -> int:
    """OMP_NUM_THREADS if it is set, else the cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Cached by process, because a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix=_POOL_NAME)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread. Its idle threads spin, and would take the cores from ours."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def thread_map(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`map` over all cores, in order. A call from inside another one runs serially."""
    items = list(items)
    if len(items) < 2 or thread_count() == 1 or threading.current_thread().name.startswith(_POOL_NAME):
        return [function(item) for item in items]
    with serial_blas():
        return list(_pool(thread_count(), os.getpid()).map(function, items))


def split(length: int, most: int | None = None) -> list[slice]:
    """Cut range(length) into near-equal parts: one for each thread, or more so that none exceeds `most`."""
    threads = thread_count()
    rounds = -(-length // (threads * max(most, 1))) if most is not None else 1
    parts = min(length, threads * rounds)
    return [slice(length * i // parts, length * (i + 1) // parts) for i in range(parts)]
