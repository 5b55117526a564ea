"""The reconstructions that are compared. Each runs in a process of its own, which reads and writes its own files."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mri_permlrcs as pl
from mri_permlrcs.io.formats import bart
from mri_permlrcs.simulate.score import score

from .cases import Case
from .process import Cost, measure

OURS = ("ours", "ours-quick", "ours-block-size", "ours-clean")
FIRST_WEIGHTS = {"bart": 0.001, "sigpy": 0.0001}
MOST_WEIGHTS = 8


@dataclass(frozen=True)
class Run:
    img: np.ndarray
    scores: dict[str, float]
    cost: Cost
    weight: float | None = None


def run_ours(method: str, case: Case, folder: Path) -> Run:
    """The whole `recon` command, with no coil maps."""
    scrambled = [case.scan, *case.model_options()]
    arguments = {
        "ours": scrambled,
        "ours-quick": [*scrambled, "--quick"],
        "ours-block-size": [*scrambled, "--block-size", case.block_size()],
        "ours-clean": [case.clean, "--no-repair"],
    }[method]
    command = [sys.executable, "-m", "mri_permlrcs", "recon", *arguments, "-o", "result.npz", "--force"]
    return _scored(case, folder, measure(*command, folder=folder), with_order=method != "ours-clean")


def run_variant(name: str, case: Case, folder: Path) -> Run:
    """One of the VARIANTS of ablation.py."""
    command = [
        sys.executable,
        Path(__file__).with_name("run_variant.py"),
        name,
        case.scan,
        case.clean,
        case.block_size(),
        "result.npz",
    ]
    return _scored(case, folder, measure(*command, folder=folder))


def prepare_bart(case: Case, folder: Path) -> Callable[[float], Run]:
    """Locally low-rank `pics`, given the clean scan and the true maps."""
    scan = pl.load(case.clean).replace(mps=case.read_truth("mps"))
    bart.write_scan(folder / "ksp.cfl", scan)
    trajectory = ["-e", "-t", "ksp_traj"] if "traj" in bart.companions(folder / "ksp.cfl", scan) else []
    axes = 2 ** len(scan.img_shape) - 1

    def run(weight: float) -> Run:
        options = ["-S", "-i100", "-R", f"L:{axes}:{axes}:{weight:g}", "-b8", *trajectory]
        cost = measure("bart", "pics", *options, "ksp", "ksp_maps", "img", folder=folder)
        img = np.fromfile(folder / "img.cfl", np.complex64).reshape(scan.frames, *scan.img_shape)
        return Run(img, score({"img": case.read_truth("img")}, {"img": img}), cost, weight)

    return run


def prepare_sigpy(case: Case, folder: Path) -> Callable[[float], Run]:
    """sigpy_recon.py, given the clean scan and the true maps."""
    np.save(folder / "maps.npy", case.read_truth("mps"))

    def run(weight: float) -> Run:
        command = [sys.executable, Path(__file__).with_name("sigpy_recon.py"), case.clean, "maps.npy", weight]
        return _scored(case, folder, measure(*command, "result.npz", folder=folder), weight=weight)

    return run


PEERS = {"bart": prepare_bart, "sigpy": prepare_sigpy}


def try_weights(run: Callable[[float], Run], weights: Sequence[float] | None, first: float) -> Iterator[Run]:
    """Run the given weights; without any, double or halve `first` until the best has a worse one on each side."""
    if weights:
        yield from map(run, weights)
        return
    errors: dict[float, float] = {}
    weight: float | None = first
    while weight is not None and len(errors) < MOST_WEIGHTS:
        yield (latest := run(weight))
        errors[weight] = latest.scores["error"]
        best = min(errors, key=errors.__getitem__)
        weight = next((neighbour for neighbour in (best / 2, best * 2) if neighbour not in errors), None)


def _scored(case: Case, folder: Path, cost: Cost, *, weight: float | None = None, with_order: bool = False) -> Run:
    with np.load(case.truth) as truth, np.load(folder / "result.npz") as result:
        img = result["img"]
        found = {"img": img}
        if with_order:
            # A truth file from elsewhere may say nothing of reversal, and is then scored on the places alone.
            found |= {name: result[name] for name in ("perm", "reversed") if name in truth}
        return Run(img, score(truth, found), cost, weight)
