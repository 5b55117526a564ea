"""What is reconstructed: a scrambled scan, the same scan in order, and the truth."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import mri_permlrcs as pl
from mri_permlrcs.cli.simulate import read_source
from mri_permlrcs.io.formats.npz import write_arrays
from mri_permlrcs.model.fourier import crop, is_cartesian
from mri_permlrcs.model.gridding import Gridding
from mri_permlrcs.simulate.recipe import read_recipe

RECIPES = Path(__file__).resolve().parents[2] / "datasets"
PHANTOM_CASES = ("heart-lines", "heart-radial", "perfusion-lines", "perfusion-radial", "relaxation-lines")
PHYSICS_CASES = ("scanner", "fold-over", "embedded-calibration", "multi-echo", "scanner-spokes")
# A user's series is sampled as these recipes sample the heart.
SERIES_RECIPES = {"lines": "heart-lines", "radial": "heart-radial"}


@dataclass(frozen=True)
class Case:
    """The files NAME.npz, NAME.clean.npz and NAME.truth.npz."""

    scan: Path

    @property
    def name(self) -> str:
        return self.scan.stem

    @property
    def clean(self) -> Path:
        return self.scan.with_suffix(".clean.npz")

    @property
    def truth(self) -> Path:
        return self.scan.with_suffix(".truth.npz")

    def read_truth(self, name: str) -> np.ndarray:
        with np.load(self.truth) as truth:
            return truth[name]

    def score(self, found: dict[str, np.ndarray]) -> dict[str, float]:
        """Within the truth's `body`, if it has one. A truth that says nothing of reversal is scored on the places."""
        with np.load(self.truth) as truth:
            known = {name: (truth[name], values) for name, values in found.items() if name in truth}
            body = truth.get("body", 1)
        known["img"] = (known["img"][0] * body, known["img"][1] * body)
        return pl.score(*({name: pair[side] for name, pair in known.items()} for side in (0, 1)))

    def block_size(self) -> int:
        """The smallest that holds the true permutation."""
        perm = self.read_truth("perm")
        slots = np.arange(perm.shape[-1])
        return next(size for size in range(1, len(slots) + 1) if (perm // size == slots // size).all())

    def model_options(self) -> list[str]:
        """The options of `recon` for the two kinds of shuffle that it looks for only on request."""
        perm = self.read_truth("perm")
        with np.load(self.scan) as scan:
            readouts = scan["coord"].shape[-3]
        per_frame = perm.ndim == 2 and (perm != perm[0]).any()
        return ["--per-frame"] * bool(per_frame) + ["--unit", "sample"] * (perm.shape[-1] != readouts)


def check_source(source: str) -> None:
    """Refuse a mistyped source before the cases ahead of it have taken their time."""
    case = Case(_path(source))
    for path in (case.scan, case.clean, case.truth) if case.scan.suffix == ".npz" else (case.scan,):
        if not path.is_file():
            raise pl.InputError(f"{path} is neither a recipe in {RECIPES} nor a file")


def make_cases(source: str, folder: Path, overrides: dict[str, Any]) -> Iterator[Case]:
    """The cases of a recipe's name or file, an image series, or a ready-made NAME.npz."""
    path = _path(source)
    if path.suffix == ".npz":
        yield Case(path.resolve())
    elif path.suffix == ".toml":
        yield _simulate(folder / f"{path.stem}.npz", read_recipe(path) | overrides)
    else:
        for sampling, recipe in SERIES_RECIPES.items():
            settings = read_recipe(_path(recipe)) | overrides | {"series": str(path), "shape": None}
            yield _simulate(folder / f"{path.name.split('.')[0]}-{sampling}.npz", settings)


def measured_case(source: Path, folder: Path) -> Case:
    """A third of the lines of a fully sampled 2D scan, shuffled. The truth is the root sum of squares of them all.

    One frame keeps every third line and 24 central ones. A series has a new draw in each frame, densest at the centre.
    """
    full, case = pl.load(source), Case(folder / f"{source.name.split('.')[0]}.npz")
    if len(full.img_shape) != 2 or not is_cartesian(full.coord) or full.present.sum(1).min() < full.img_shape[0]:
        raise pl.InputError(f"{source} is no fully sampled Cartesian 2D scan")
    ky, rng = full.coord[0, :, 0, 0], np.random.default_rng(0)
    if full.frames == 1:
        rows = np.flatnonzero((ky % 3 == 0) | (np.abs(ky + 0.5) < 12))[None]
    else:
        odds = np.where(np.abs(ky + 0.5) < 2, 1e6, (1 + np.abs(ky) / 8) ** -1.3)
        rows = np.sort([rng.choice(len(ky), len(ky) // 3, replace=False, p=odds / odds.sum()) for _ in full.ksp])
    frames = np.arange(full.frames)[:, None]
    clean = full.replace(ksp=full.ksp[frames, :, rows].swapaxes(1, 2), coord=full.coord[frames, rows], present=None)
    scrambled = pl.scramble(clean, block_size=4)
    gridding = Gridding(full.replace(ksp=full.ksp[:1], coord=full.coord[:1], present=None), np.ones(1))
    img = np.stack([np.linalg.norm(gridding.images(frame[None]), axis=0) for frame in full.ksp])
    img = crop(img, full.geometry.matrix or full.img_shape)
    mean = img.mean(0)
    pl.save(case.scan, scrambled.scan, force=True)
    pl.save(case.clean, clean, force=True)
    write_arrays(case.truth, {"img": img, "perm": scrambled.perm, "body": mean > 0.1 * np.percentile(mean, 99)})
    return case


def _path(source: str) -> Path:
    recipe = RECIPES / f"{source}.toml"
    return recipe if recipe.is_file() else Path(source)


def _simulate(path: Path, settings: dict[str, Any]) -> Case:
    if Path(settings["series"]).suffix:
        settings = settings | {"series": read_source(Path(settings["series"]))[0]}
    simulation, case = pl.simulate_scan(**settings), Case(path)
    pl.save(case.scan, simulation.scan, force=True)
    pl.save(case.clean, simulation.clean, force=True)
    write_arrays(case.truth, simulation.truth_arrays())
    return case
