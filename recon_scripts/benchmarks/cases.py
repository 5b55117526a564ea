"""What is reconstructed: a scrambled scan, the same scan in order, and the truth."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import mri_permlrcs as pl
from mri_permlrcs.cli.simulate import read_source
from mri_permlrcs.io.formats.npz import write_arrays
from mri_permlrcs.simulate.recipe import read_recipe

RECIPES = Path(__file__).resolve().parents[2] / "datasets"
PHANTOM_CASES = ("heart-lines", "heart-radial", "perfusion-lines", "perfusion-radial", "relaxation-lines")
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


def scaling_cases(folder: Path, overrides: dict[str, Any]) -> Iterator[Case]:
    """The heart, the same with ten times the frames, and with twice the side, 32 coils and 50 frames."""
    for recipe in SERIES_RECIPES.values():
        base: dict[str, Any] = read_recipe(_path(recipe)) | {"shape": (128, 128), "frames": 32, "coils": 8} | overrides
        large: dict[str, Any] = {"shape": tuple(2 * side for side in base["shape"]), "frames": 50, "coils": 32}
        for settings in (base, base | {"frames": 10 * base["frames"]}, base | large):
            size = "{}x{}x{}".format(*settings["shape"], settings["frames"])
            yield _simulate(folder / f"{recipe}-{size}-{settings['coils']}coils.npz", settings)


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
