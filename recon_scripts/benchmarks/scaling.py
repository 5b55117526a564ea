"""How the CPU time and the memory of `check` and `recon` grow with ten times the data.

Each shuffled scan gets a process of its own. What the imports take is left out, since it would flatter the ratios.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import mri_permlrcs as pl

from .methods import time_calls
from .stars import stack_of_stars


def _heart(series: Any = "heart", frames: int = 10, **options: Any) -> pl.Scan:
    return pl.simulate_scan(series, frames=frames, block_size=4, **options).scan


def _volume(lines: int) -> pl.Scan:
    """A quarter of the lines."""
    depth = 8 if lines < 300 else 20
    plane = np.abs(pl.simulate_scan(shape=(4 * lines // depth, 64), frames=10).img)
    slabs = [np.roll(plane, z // 2, -1) * np.sin(np.pi * (z + 0.5) / depth) for z in range(depth)]
    return _heart(np.stack(slabs, 1), sampling="lines", readouts=lines)


# Each case: its smaller size, and the scan of a size.
CASES: dict[str, tuple[int, Callable[[int], pl.Scan]]] = {
    "lines": (100, lambda n: _heart(shape=(n, 128), sampling="full")),
    "spokes": (40, lambda n: _heart(shape=(128, 128), readouts=n)),
    "3D-lines": (96, _volume),
    "frames-of-lines": (200, lambda n: _heart(shape=(64, 64), frames=n, coils=4, sampling="lines")),
    "frames-of-spokes": (200, lambda n: _heart(shape=(64, 64), frames=n, coils=4, readouts=12)),
    "coils": (4, lambda n: _heart(shape=(128, 128), frames=20, coils=n, sampling="lines")),
    "slices": (3, lambda n: pl.scramble(stack_of_stars(64, n, 4, 10, 12)[0], block_size=4).scan),
}


def table(names: Sequence[str]) -> Iterator[str]:
    """Markdown, line by line."""
    yield "| Case | Size | `check`: CPU s | MB | `recon`: CPU s | MB | Its images alone: CPU s |"
    yield "|---|---|" + "---:|" * 5
    with tempfile.TemporaryDirectory() as name:
        for case in names:
            (size, make), folder, costs = CASES[case], Path(name), []
            for count in (size, 10 * size):
                pl.save(folder / "scan.npz", make(count), force=True)
                costs.append(time_calls("stages", folder / "scan.npz", folder)[0])
            cells = [
                f"{a:,.{int(a < 100)}f} to {b:,.{int(b < 100)}f} ({b / max(a, 0.01):.1f}x)"
                for a, b in zip(*costs, strict=True)
            ]
            yield f"| {case} | {size} to {10 * size} | {' | '.join(cells)} |"
