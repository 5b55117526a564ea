"""Error against time, as each tool is stopped earlier."""

from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from . import methods
from .bart_peer import Pics
from .cases import Case
from .methods import Run

_OUR_OPTIONS = (("--quick",), ("--max-iter", 5), ("--max-iter", 10))
_BART_ITERATIONS = (10, 20, 50)
_COLOURS = {"ours": "C0", "bart": "C1"}
_COLUMNS = 4

Curves = dict[str, list[tuple[float, float]]]  # for each method, CPU seconds and errors


def curves(case: Case, runs: dict[str, Run], pics: Pics | None, folder: Path) -> Curves:
    """`runs` are the last points. BART keeps the prior and the weight that were best there."""
    found = {}
    if "ours" in runs:
        found["ours"] = [*(methods.run_ours("ours", case, folder, *options) for options in _OUR_OPTIONS), runs["ours"]]
    if pics is not None and "bart" in runs and (best := runs["bart"].setting) is not None:
        shorter = (methods.run_bart(pics, case, replace(best, iterations=count)) for count in _BART_ITERATIONS)
        found["bart"] = [*shorter, runs["bart"]]
    return {method: [(run.cost.cpu_seconds, run.scores["error"]) for run in found[method]] for method in found}


def write_curves(path: Path, cases: dict[str, Curves]) -> None:
    columns, rows = min(len(cases), _COLUMNS), -(-len(cases) // _COLUMNS)
    figure = Figure(figsize=(3 * columns, 2.4 * rows + 0.6), layout="constrained")
    for number, (name, points) in enumerate(cases.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        for method, curve in points.items():
            axes.loglog(*zip(*curve, strict=True), "o-", markersize=4, color=_COLOURS[method], label=method)
        axes.set_title(name, parse_math=False)
        axes.grid(alpha=0.3)
        for axis, marks in ((axes.xaxis, (1, 3)), (axes.yaxis, (1, 2, 3, 5))):
            axis.set_major_locator(LogLocator(subs=marks))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    figure.supxlabel("CPU seconds of the whole process")
    figure.supylabel("error (NRMSE)")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)
