"""The wall time, peak memory and CPU time of a command, from its start to its exit. Linux and macOS."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    cpu_seconds: float


class MethodFailed(Exception):
    pass


def measure(*command: object, folder: Path) -> Cost:
    """A child's peak memory counts that of its parent, so this file, run as a small script, stands between the two."""
    done = subprocess.run([sys.executable, "-S", __file__, *map(str, command)], cwd=folder, capture_output=True)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().splitlines()
        raise MethodFailed(said[-1] if said else f"exit status {done.returncode}")
    return Cost(*map(float, done.stdout.split()))


if __name__ == "__main__":
    start = time.perf_counter()
    child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(time.perf_counter() - start, peak / 1e6, usage.ru_utime + usage.ru_stime)
    sys.exit(os.waitstatus_to_exitcode(status))
