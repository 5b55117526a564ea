"""The figure of an order check: where each readout belongs, and how surely."""

import textwrap
from collections.abc import Mapping
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from ..repair.finding import CONFIDENT, Finding
from .sheet import ACCENT, BLUE, GREY

_MOST_ROWS = 12
_MOST_BANDS = 128
_SHIFT = "true minus stored position"


def write_order_figure(path: Path, findings: Mapping[str, Finding]) -> None:
    """One row for each labelled finding. Of very many, those that found something are drawn."""
    labels = list(findings)
    if len(labels) > _MOST_ROWS:
        labels = sorted(labels, key=lambda label: findings[label].verdict == "in order")[:_MOST_ROWS]
    figure = Figure(figsize=(10, 4.2 * len(labels)), layout="constrained")
    for row, label in zip(figure.subfigures(len(labels), squeeze=False).flat, labels, strict=True):
        draw_titled_order(row, label, findings[label])
    figure.savefig(path, dpi=120)


def draw_titled_order(row: FigureBase, label: str, finding: Finding) -> None:
    title = f"{label}: " * bool(label) + finding.describe()
    row.suptitle(textwrap.fill(title, 130, max_lines=4), fontsize=9, parse_math=False)
    draw_order(row, finding)


def draw_order(figure: FigureBase, finding: Finding) -> None:
    order, confidence = figure.subplots(1, 2)
    (_draw_shared if finding.perm.ndim == 1 else _draw_frames)(order, confidence, finding)
    for axes in (order, confidence):
        axes.set_xlabel(f"stored {finding.unit}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    order.yaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_shared(order: Axes, confidence: Axes, finding: Finding) -> None:
    stored = np.arange(len(finding.perm))
    unsure = finding.undecided | (finding.verdict == "inconsistent")
    kinds = {
        "in place": (~finding.moved & ~finding.reversed & ~unsure, BLUE, "o"),
        "moved": (finding.moved & ~finding.reversed, ACCENT, "o"),
        "reversed": (finding.reversed, "#cc79a7", "<"),
        "undecided": (unsure, GREY, "x"),
    }
    size = np.clip(1500 / len(stored), 2, 30)
    for name, (mask, colour, marker) in kinds.items():
        if mask.any():
            for axes, values in ((order, finding.perm - stored), (confidence, finding.confidence)):
                axes.scatter(stored[mask], values[mask], size, colour, marker=marker, label=name, rasterized=size == 2)
    if (block := finding.block_size or len(stored)) < len(stored) <= block * _MOST_BANDS:
        for axes, start in product((order, confidence), stored[:: 2 * block]):
            axes.axvspan(start - 0.5, min(start + block, len(stored)) - 0.5, color="0.93", linewidth=0, zorder=-1)
    reach = np.abs(finding.perm - stored).max() * 1.1 + 1
    order.set(ylabel=_SHIFT, ylim=(-reach, reach))
    confidence.axhline(CONFIDENT, color=GREY, linewidth=0.5, zorder=0)
    confidence.set(ylabel="confidence", ylim=(-0.05, 1.05))
    confidence.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, markerscale=np.sqrt(30 / size))


def _draw_frames(order: Axes, confidence: Axes, finding: Finding) -> None:
    shift = finding.perm - np.arange(finding.perm.shape[1])
    reach = max(np.abs(shift).max(), 1)
    panels = (
        (order, shift, "RdBu_r", (-reach, reach), _SHIFT),
        (confidence, finding.confidence, "cividis", (0, 1), "confidence"),
    )
    for axes, values, colours, (low, high), label in panels:
        image = axes.imshow(values, cmap=colours, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
        axes.figure.colorbar(image, ax=axes, label=label)
        axes.set_ylabel("frame")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if finding.reversed.any():
        frame, stored = np.nonzero(finding.reversed)
        order.scatter(stored, frame, np.clip(8000 / shift.size, 0.5, 12), "black", marker="<", linewidths=0)
        order.set_title("arrows mark reversed readouts", fontsize=9)
