"""The report's figures in matplotlib."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure, FigureBase

from ..errors import InputError
from ..recon.result import Result
from ..repair.finding import Finding
from ..scan import Scan, finite_array
from .coils import CoilLevels, draw_coils
from .misfit import draw_misfit
from .order import draw_titled_order
from .sheet import draw_series, magnitudes

_WIDTH, _ROW = 10, 3.2  # inches
Row = tuple[float, Callable[[FigureBase], None]]  # its height, and what draws it


def plot_rows(items: list[Any], new_figure: Callable[..., Figure]) -> Figure:
    """All series side by side, then the order and the misfit of each finding, then the coils of each scan."""
    series: dict[str, np.ndarray] = {}
    rows: list[Row] = []
    for item in items:
        if isinstance(item, Scan):
            rows.append((_ROW, partial(draw_coils, levels=CoilLevels.of(item))))
        elif isinstance(item, Mapping):
            series |= {str(caption): _images(value) for caption, value in item.items()}
        elif not isinstance(item, Finding):
            caption = {"Result": "Result", "Simulation": "Truth"}.get(type(item).__name__, "Series")
            series[f"{caption} {len(series) + 1}" if caption in series else caption] = _images(item)
        if isinstance(item, Result | Finding):
            rows += _finding_rows(item.finding if isinstance(item, Result) else item)
    if len({img.shape for img in series.values()}) > 1:
        raise InputError(f"series side by side must have one shape, not {[img.shape for img in series.values()]}")
    if series:
        height = 2 * min(_ROW, _WIDTH / len(series)) if len(series) > 1 else 1.3 * _ROW
        rows.insert(0, (height, partial(_draw_series, series=series)))
    if not rows:
        raise InputError("plot needs something to draw: a Result, a Finding, a Scan, a Simulation or a series")
    heights = [height for height, _ in rows]
    figure = new_figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    for part, (_, draw) in zip(
        figure.subfigures(len(rows), squeeze=False, height_ratios=heights).flat, rows, strict=True
    ):
        draw(part)
    return figure


def _finding_rows(finding: Finding) -> list[Row]:
    rows: list[Row] = [(_ROW + 0.5, partial(draw_titled_order, label="", finding=finding))]
    return rows if finding.misfit is None else [*rows, (_ROW, partial(draw_misfit, misfit=finding.misfit))]


def _images(item: Any) -> np.ndarray:
    img = getattr(item, "img", item)
    if not isinstance(img, np.ndarray) or img.ndim not in (3, 4) or not img.size:
        what = f"an array of shape {img.shape}" if isinstance(img, np.ndarray) else f"a {type(item).__name__}"
        raise InputError(f"plot draws a Result, Finding, Scan, Simulation or series (frames, [z,] y, x), not {what}")
    return magnitudes(finite_array("the series", img, np.complex64))


def _draw_series(figure: FigureBase, series: dict[str, np.ndarray]) -> None:
    """Coil maps do not fix the scale of an image, so each series is brought to the mean of the first."""
    level = next(iter(series.values())).mean()
    scaled = {caption: img * (level / (img.mean() or 1)) for caption, img in series.items()}
    axes = figure.subplots(2, len(series)) if len(series) > 1 else figure.subplots(1, 2)[:, None]
    draw_series(axes, scaled)
