"""The reconstructions that are compared. Each runs in a process of its own, which reads and writes its own files."""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .bart_peer import Pics, Setting
from .cases import Case
from .process import Cost, measure

OURS = ("ours", "ours-quick", "ours-block-size", "ours-clean", "ours-again")
PEERS = ("bart", "bart-plain", "sigpy")
SIGPY_PRIORS = {"spectrum": 0.0001}
PLAIN_BART = Setting("llr", 0.001, plain=True)
WEIGHT_STEP = 3
MOST_WEIGHTS = 8


@dataclass(frozen=True)
class Run:
    img: np.ndarray
    scores: dict[str, float]
    cost: Cost
    setting: Setting | None = None


def run_ours(method: str, case: Case, folder: Path, *options: object) -> Run:
    """The whole `recon` command, with no coil maps; or a second call in one process."""
    if method == "ours-again":
        (wall, cpu), cost = time_calls("again", case.scan, folder)
        return _scored(case, folder, cost._replace(seconds=wall, cpu_seconds=cpu), with_order=True)
    scrambled = [case.scan, *case.model_options()]
    arguments = {
        "ours": scrambled,
        "ours-quick": [*scrambled, "--quick"],
        "ours-block-size": [*scrambled, "--block-size", case.block_size()],
        "ours-clean": [case.clean, "--no-repair"],
    }[method]
    command = [sys.executable, "-m", "mri_permlrcs", "recon", *arguments, *options, "-o", "result.npz", "--force"]
    return _scored(case, folder, measure(*command, folder=folder), with_order=method != "ours-clean")


def time_calls(what: str, scan: Path, folder: Path) -> tuple[list[float], Cost]:
    """What time_calls.py reports, and the cost of its whole process."""
    cost = measure(sys.executable, Path(__file__).with_name("time_calls.py"), what, scan, folder=folder)
    return json.loads((folder / "costs.json").read_text()), cost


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


def run_bart(pics: Pics, case: Case, setting: Setting) -> Run:
    img, cost = pics.run(setting)
    return Run(img, case.score({"img": img}), cost, setting)


def prepare_sigpy(case: Case, folder: Path) -> Callable[[Setting], Run]:
    """sigpy_recon.py, given the clean scan and the true maps."""
    np.save(folder / "maps.npy", case.read_truth("mps"))

    def run(setting: Setting) -> Run:
        command = [sys.executable, Path(__file__).with_name("sigpy_recon.py"), case.clean, "maps.npy", setting.weight]
        return _scored(case, folder, measure(*command, "result.npz", folder=folder), setting=setting)

    return run


def try_weights(
    run: Callable[[Setting], Run], prior: str, weights: Sequence[float] | None, first: float
) -> Iterator[Run]:
    """Run the given weights; without any, step from `first` until the best has a worse one on each side."""
    if weights:
        yield from (run(Setting(prior, weight)) for weight in weights)
        return
    errors: dict[int, float] = {}
    power: int | None = 0
    while power is not None and len(errors) < MOST_WEIGHTS:
        yield (latest := run(Setting(prior, first * WEIGHT_STEP**power)))
        errors[power] = latest.scores["error"]
        best = min(errors, key=errors.__getitem__)
        power = next((neighbour for neighbour in (best - 1, best + 1) if neighbour not in errors), None)


def _scored(case: Case, folder: Path, cost: Cost, *, setting: Setting | None = None, with_order: bool = False) -> Run:
    with np.load(folder / "result.npz") as result:
        found = {name: result[name] for name in ("img", *["perm", "reversed"] * with_order)}
    return Run(found["img"], case.score(found), cost, setting)
