"""One sheet that sets a repaired series beside the truth and the unrepaired one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

ACCENT = "#e69f00"
BLUE = "#0072b2"
GREY = "#888888"
_TRUE: dict[str, Any] = {"markerfacecolor": "none", "markeredgecolor": "0.2", "markersize": 7.5, "label": "true"}
_FOUND: dict[str, Any] = {"color": BLUE, "markersize": 3.8, "label": "found"}


def write_sheet(
    path: Path,
    series: Mapping[str, np.ndarray],
    *,
    title: str,
    true_perm: np.ndarray,
    found_perm: np.ndarray,
    block_size: int,
    history: Mapping[str, Sequence[float]],
    delays: tuple[Sequence[float], Sequence[float]] | None = None,
) -> None:
    """`series` holds magnitudes (frames, y, x) on one scale, by caption, with the truth first.

    `delays` are the true and the found gradient delay, each along x and y in samples.
    """
    figure = Figure(figsize=(3.1 * len(series) + 3.7, 6.8), layout="constrained")
    figure.suptitle(title, fontsize=13)
    pictures, plots = figure.subfigures(1, 2, squeeze=False, width_ratios=(3.1 * len(series), 3.7)).flat
    draw_series(pictures.subplots(2, len(series), squeeze=False), series)
    if delays is None:
        order, convergence = plots.subplots(2, 1)
    else:
        order, delay, convergence = plots.subplots(3, 1, height_ratios=(2.4, 0.7, 1.5))
        _draw_delays(delay, *delays)
    _draw_permutation(order, true_perm, found_perm, block_size)
    _draw_convergence(convergence, history)
    figure.savefig(path, dpi=120)


def white_level(truth: np.ndarray) -> float:
    return float(np.quantile(truth, 0.9995) or truth.max() or 1)


def magnitudes(img: np.ndarray) -> np.ndarray:
    """(frames, y, x). Of a volume, the middle slice."""
    return np.abs(img[:, img.shape[1] // 2] if img.ndim == 4 else img)


def draw_series(axes: np.ndarray, series: Mapping[str, np.ndarray]) -> None:
    """Fill (2, series) axes with the frame furthest from the mean, over an x-t profile through what changes most."""
    truth = next(iter(series.values()))
    change = ((truth - truth.mean(axis=0)) / white_level(truth)) ** 2
    frame = change.sum(axis=(1, 2)).argmax()
    rows = (change if change.any() else truth).sum(axis=(0, 2))
    row = gaussian_filter1d(rows, truth.shape[1] / 12).argmax()
    grey = {"cmap": "gray", "vmin": 0, "vmax": white_level(truth)}
    for (picture, profile), (caption, img) in zip(axes.T, series.items(), strict=True):
        picture.imshow(img[frame], interpolation="spline36", **grey)
        picture.set_title(caption, parse_math=False)
        profile.imshow(img[:, row], aspect="auto", interpolation="nearest", **grey)
        profile.set_box_aspect(truth.shape[1] / truth.shape[2])
        profile.set_xlabel("x")
        for panel in (picture, profile):
            panel.set(xticks=[], yticks=[])
    axes[0, 0].axhline(row, color=ACCENT, linewidth=1, linestyle="--")
    axes[0, 0].set_ylabel(f"frame {frame}")
    axes[1, 0].set_ylabel("frame (x-t profile at the dashed line)")
    axes[1, 0].yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


def _draw_permutation(axes: Axes, true_perm: np.ndarray, found_perm: np.ndarray, block_size: int) -> None:
    stored = np.arange(len(true_perm))
    for start in stored[::block_size] - 0.5:
        axes.fill_between([start, start + block_size], start, start + block_size, color="0.92", linewidth=0)
    axes.plot(stored, true_perm, "o", **_TRUE)
    axes.plot(stored, found_perm, "o", **_FOUND)
    ticks, limits = stored[::block_size], (-1, len(stored))
    axes.set(xlabel="stored readout", ylabel="where it was measured", xticks=ticks, yticks=ticks)
    axes.set(xlim=limits, ylim=limits, title=f"Order: {(true_perm == found_perm).sum()} of {len(stored)} right")
    axes.legend(loc="upper left", frameon=False, handletextpad=0.1)


def _draw_delays(axes: Axes, true: Sequence[float], found: Sequence[float]) -> None:
    axes.axvline(0, color=GREY, linewidth=1)
    axes.plot(true, ["x", "y"], "o", **_TRUE)
    axes.plot(found, ["x", "y"], "o", **_FOUND)
    axes.set(title=f"Delay found: {found[0]:.3f} and {found[1]:.3f}", xlabel="samples", ylim=(1.7, -0.7))


def _draw_convergence(axes: Axes, history: Mapping[str, Sequence[float]]) -> None:
    done = 0
    axes.set_prop_cycle(color=[BLUE, ACCENT, "#009e73"])
    for stage, residuals in history.items():
        label = "low rank, central k-space" if stage == "low rank" else stage
        axes.plot(done + 1 + np.arange(len(residuals)), 100 * np.array(residuals), ".-", markersize=4, label=label)
        done += len(residuals)
    axes.set(title="Convergence", xlabel="iteration", ylabel="residual, %")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_ylim(0, 1.5 * axes.get_ylim()[1])  # room for the legend
    axes.legend(frameon=False, loc="upper right", borderaxespad=0)
