"""The misfit of every readout over time."""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import FigureBase

_RANGE = (1e-3, 2.0)
_MOST_CELLS = (200, 700)  # frames and readouts that get a pixel of their own


def draw_misfit(figure: FigureBase, misfit: np.ndarray) -> None:
    """`misfit` is (frames, readouts). Where cells share a pixel it shows the worst, so that no spike is lost."""
    cells = misfit
    for axis, most in enumerate(_MOST_CELLS):
        cells = np.fmax.reduceat(cells, np.arange(0, cells.shape[axis], -(-cells.shape[axis] // most)), axis)
    axes = figure.subplots()
    image = axes.imshow(
        cells.clip(*_RANGE),
        cmap=colormaps["magma"].with_extremes(bad="0.85"),
        norm=LogNorm(*_RANGE),
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, misfit.shape[1] - 0.5, len(misfit) - 0.5, -0.5),
    )
    bar = figure.colorbar(image, ax=axes, label="misfit, as a share of its power")
    bar.set_ticks([0.001, 0.01, 0.1, 1], labels=["0.1%", "1%", "10%", "100%"])
    axes.set(xlabel="stored readout", ylabel="frame")
    axes.locator_params(integer=True, min_n_ticks=1)
