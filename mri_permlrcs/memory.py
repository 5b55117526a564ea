"""How much memory this process may use, so that work which cannot fit is refused before it starts."""

import os
from contextlib import suppress
from pathlib import Path

from .errors import InputError

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def memory_limit() -> int | None:
    """In bytes: the least of the machine's memory, its container's and `ulimit -v`. None if the system does not say."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=None)


def require_memory(work: str, need: int, advice: str) -> None:
    limit = memory_limit()
    if limit is not None and need > limit:
        raise InputError(f"{work} needs about {gigabytes(need)} of memory, and there are {gigabytes(limit)}; {advice}")


def gigabytes(size: int) -> str:
    return f"{size / 1e9:,.{1 if size < 1e10 else 0}f} GB"
