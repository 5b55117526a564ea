"""One way to run independent tasks: in this process, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from .errors import InputError, require_count
from .threads import thread_count

Item = TypeVar("Item")
Value = TypeVar("Value")

MAX_JOBS = 1024
CONNECT_SECONDS = 10


@contextmanager
def open_executor(*, jobs: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """An executor of `jobs` local processes, or of the Dask cluster at `scheduler`; by default, this process.

    Tasks must be module-level functions. Those that are unfinished on leaving the context are abandoned.
    """
    if scheduler is not None:
        if jobs is not None:
            raise InputError("give --jobs or --scheduler, not both")
        with _dask_executor(scheduler) as executor:
            yield executor
    elif jobs is None or require_count("--jobs", jobs, MAX_JOBS) == 1:
        yield INLINE
    else:
        processes = _SeparateProcesses(jobs)
        try:
            yield processes
        finally:
            processes.abandon()


def completed(
    executor: Executor, function: Callable[[Item], Value], items: Iterable[Item]
) -> Iterator[tuple[Item, Future[Value]]]:
    """Run `function` on each item, and yield the item with its future as soon as that is done."""
    if isinstance(executor, _InlineExecutor):
        for item in items:
            yield item, executor.submit(function, item)
    else:
        submitted = {executor.submit(function, item): item for item in items}
        for future in as_completed(submitted):
            yield submitted.pop(future), future


class _InlineExecutor(Executor):
    """Runs each task as it is submitted, so that Ctrl-C reaches it at once."""

    def submit(self, function: Callable[..., Value], /, *args: Any, **kwargs: Any) -> Future[Value]:
        future: Future[Value] = Future()
        try:
            future.set_result(function(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


INLINE = _InlineExecutor()


class _SeparateProcesses(ThreadPoolExecutor):
    """Each thread drives a pool of one process, since in a shared pool one death fails every waiting task."""

    def __init__(self, jobs: int) -> None:
        super().__init__(jobs)
        self._threads_each = max(1, thread_count() // jobs)
        self._own = threading.local()
        self._lock = threading.Lock()
        self._abandoned = False
        self._pools: list[ProcessPoolExecutor] = []

    def submit(self, function: Callable[..., Value], /, *args: Any, **kwargs: Any) -> Future[Value]:
        return super().submit(self._run, function, args, kwargs)

    def _run(self, function: Callable[..., Value], args: tuple, kwargs: dict) -> Value:
        try:
            with self._lock:
                if self._abandoned:
                    raise BrokenProcessPool
                if getattr(self._own, "pool", None) is None:
                    context = multiprocessing.get_context("spawn")
                    self._own.pool = ProcessPoolExecutor(1, context, _start_worker, (self._threads_each,))
                    self._pools.append(self._own.pool)
                future = self._own.pool.submit(function, *args, **kwargs)
            return future.result()
        except (BrokenProcessPool, SystemExit):
            self._own.pool = None
            raise ChildProcessError("a worker process died, perhaps for lack of memory; try fewer --jobs") from None

    def abandon(self) -> None:
        with self._lock:
            self._abandoned = True
        self.shutdown(wait=False, cancel_futures=True)
        for pool in self._pools:
            for process in list((pool._processes or {}).values()):  # terminate_workers() needs Python 3.14
                process.terminate()
        for pool in self._pools:
            pool.shutdown()
        self.shutdown()


def _start_worker(threads: int) -> None:
    from threadpoolctl import threadpool_limits

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that unfinished outputs are removed
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads)))
    threadpool_limits(threads)


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


@contextmanager
def _dask_executor(address: str) -> Iterator[Executor]:
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install mri-permlrcs with its extra [dask]") from error
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        executor = client.get_executor(pure=False)
        try:
            yield executor
        finally:
            with suppress(OSError):  # the scheduler may be gone
                executor.shutdown(wait=False)
