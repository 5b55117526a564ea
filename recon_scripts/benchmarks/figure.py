"""Frames, x-t profiles, errors and signal curves of every method, beside the truth."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mri_permlrcs.report.sheet import draw_series
from mri_permlrcs.simulate.score import matched_magnitude

from .cases import Case
from .methods import Run

_STYLES = ("-", "--", ":")


def write_figure(path: Path, case: Case, runs: dict[str, Run]) -> None:
    truth = np.abs(case.read_truth("img"))
    images = {method: matched_magnitude(truth, run.img) for method, run in runs.items()}
    series = {"truth": truth} | {f"{method}\n{runs[method].scores['error']:.4f}": images[method] for method in runs}
    if truth.ndim == 4:
        series = {caption: img[:, img.shape[1] // 2] for caption, img in series.items()}
    regions = _regions(case, truth)

    figure = Figure(figsize=(max(3 * len(series), 12), 10), layout="constrained")
    figure.suptitle(case.name, parse_math=False)
    pictures, plots = figure.subfigures(2, 1, squeeze=False, height_ratios=(3, 2)).flat
    draw_series(pictures.subplots(2, len(series), squeeze=False), series)
    axes = plots.subplots(2, len(regions), squeeze=False, sharex=True, height_ratios=(2, 1))
    for (curves, errors), (name, mask) in zip(axes.T, regions.items(), strict=True):
        true_curve = truth[:, mask].mean(axis=1)
        curves.plot(true_curve, color="0.75", linewidth=5, label="truth")
        errors.axhline(0, color="0.75")
        for number, (method, img) in enumerate(images.items()):
            curve, style = img[:, mask].mean(axis=1), {"color": f"C{number}", "linestyle": _STYLES[number % 3]}
            curves.plot(curve, label=method, **style)
            errors.plot(100 * (curve - true_curve) / true_curve.max(), **style)
        curves.set_title(name)
        errors.set_xlabel("frame")
    axes[0, 0].set_ylabel("mean signal")
    axes[1, 0].set_ylabel("error, % of peak")
    plots.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=min(len(series), 8), frameon=False
    )
    figure.savefig(path, dpi=110)


def _regions(case: Case, truth: np.ndarray) -> dict[str, np.ndarray]:
    """A phantom's own regions, or else the pixels that rise and fall most along the series' main time course."""
    with np.load(case.truth) as arrays:
        if "regions" in arrays:
            return dict(zip(arrays["region_names"], arrays["regions"], strict=True))
    change = (truth - truth.mean(axis=0)).reshape(len(truth), -1)
    pattern = (np.linalg.eigh(change @ change.T)[1][:, -1] @ change).reshape(truth.shape[1:])
    return {
        "pixels that follow the main change": pattern >= np.quantile(pattern, 0.998),
        "pixels that oppose it": pattern <= np.quantile(pattern, 0.002),
    }
