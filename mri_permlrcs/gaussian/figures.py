"""The paper's two figures, each with its numbers as a table."""

import csv
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.figure import Figure

from ..solver.methods import METHODS
from .trial import FORMAT_VERSION, RECOVERED, Outcome, Trial

Results = dict[Trial, Outcome]


def write_runtime(results: Results, image: Path, table: Path) -> None:
    """Subspace distance against time, for every method."""
    _write_table(
        table,
        [
            {**asdict(trial), "iteration": iteration, "seconds": f"{seconds:.4f}", "distance": f"{distance:.3e}"}
            for trial, outcome in results.items()
            for iteration, (seconds, distance) in enumerate(zip(outcome.times, outcome.distances, strict=True), 1)
        ],
    )
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    axes = figure.subplots()
    curves = {}
    for trial, outcome in results.items():
        style = "-" if METHODS[trial.method].data == "permuted" else "--"
        colour = f"C{list(METHODS).index(trial.method)}"
        (curves[f"{trial.method}: {METHODS[trial.method].label}"],) = axes.plot(
            outcome.times, outcome.distances, style, color=colour
        )
    axes.axhline(RECOVERED, color="0.6", linewidth=0.8)
    first = next(iter(results))
    axes.set(xscale="log", yscale="log", xlabel="time (s)", ylabel="subspace distance (SD)")
    axes.set_title(f"{_setting(first)}, r = {first.rank}, s = {first.block_size}")
    axes.grid(alpha=0.2)
    figure.legend(curves.values(), curves.keys(), loc="outside right center", frameon=False)
    figure.savefig(image, dpi=120)


def write_phase(results: Results, image: Path, table: Path) -> None:
    """The share of trials that recover the subspace, over block size and rank, in a panel for each method."""
    cells: dict[tuple[str, int, int], list[Trial]] = defaultdict(list)
    for trial in results:
        cells[trial.method, trial.rank, trial.block_size].append(trial)
    rows = {cell: _summarise(trials, results) for cell, trials in cells.items()}
    _write_table(table, list(rows.values()))

    methods = list(dict.fromkeys(method for method, _, _ in cells))
    ranks, sizes = sorted({rank for _, rank, _ in cells}), sorted({size for _, _, size in cells})
    figure_size = (max(6, 1 + len(methods) * (0.8 + 0.5 * len(sizes))), max(3, 1.5 + 0.4 * len(ranks)))
    figure = Figure(figsize=figure_size, layout="constrained")
    panels = figure.subplots(1, len(methods), sharey=True, squeeze=False)[0]
    for axes, method in zip(panels, methods, strict=True):
        shares = np.array([[rows[method, rank, size]["probability"] for size in sizes] for rank in ranks])
        shading = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, origin="lower", aspect="auto")
        for (row, column), share in np.ndenumerate(shares):
            axes.text(column, row, f"{share:.2g}", ha="center", va="center", color="w" if share > 0.55 else "k")
        axes.set_xticks(range(len(sizes)), map(str, sizes))
        axes.set_yticks(range(len(ranks)), map(str, ranks))
        axes.set(title=f"{method}\n{METHODS[method].label}", xlabel="block size s")
    panels[0].set_ylabel("rank r")
    figure.colorbar(shading, ax=panels, label=f"Pr[SD ≤ {RECOVERED:g}]")
    figure.suptitle(f"{_setting(next(iter(results)))}; {len(results) // len(cells)} draws a cell")
    figure.savefig(image, dpi=120)


def _summarise(trials: list[Trial], results: Results) -> dict[str, object]:
    outcomes = [results[trial] for trial in trials]
    recovered = sum(outcome.recovered for outcome in outcomes)
    return {
        **asdict(trials[0]),
        "trials": len(trials),
        "recovered": recovered,
        "probability": recovered / len(trials),
        "exact_permutations": sum(outcome.rows_right == trials[0].m for outcome in outcomes),
        "reported_converged": sum(outcome.converged for outcome in outcomes),
        "median_distance": f"{median(outcome.distance for outcome in outcomes):.3e}",
        "median_seconds": f"{median(outcome.seconds for outcome in outcomes):.3f}",
    }


def _setting(trial: Trial) -> str:
    extras = (", complex" if trial.complex_values else "") + ("" if trial.snr is None else f", {trial.snr:g} dB")
    return f"n = {trial.n}, q = {trial.q}, m = {trial.m}{extras}"


def _write_table(path: Path, rows: list[dict[str, object]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*(rows[0] if rows else ()), "format_version"], lineterminator="\n")
        writer.writeheader()
        writer.writerows({**row, "format_version": FORMAT_VERSION} for row in rows)
