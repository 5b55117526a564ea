import inspect
from pathlib import Path

import pytest

import mri_permlrcs as pl
from mri_permlrcs.simulate.recipe import KEY_TYPES, read_recipe

RECIPES = sorted((Path(__file__).parents[2] / "datasets").glob("*.toml"))


def test_keys_are_the_arguments_of_simulate_scan():
    assert set(KEY_TYPES) == set(inspect.signature(pl.simulate_scan).parameters) - {"geometry"}


@pytest.mark.parametrize("path", RECIPES, ids=lambda path: path.stem)
def test_each_recipe_is_listed_with_its_error(path):
    simulation = pl.simulate_scan(**read_recipe(path) | {"shape": (40, 32), "frames": 2})
    stored, clean = simulation.scan, simulation.clean
    lines = path.with_name("README.md").read_text(encoding="utf-8").splitlines()
    (row,) = (line for line in lines if line.startswith(f"| `{path.stem}` |"))
    assert row.endswith("| none |") == ((stored.ksp == clean.ksp).all() and (stored.coord == clean.coord).all())
    assert path.read_text(encoding="utf-8").count("format_version = ") == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_as_editors_save_it(tmp_path, encoding):
    path = tmp_path / "recipe.toml"
    path.write_bytes('series = "cœur.npy"\r\nblock-size = 4\r\nsnr = 20\r\n'.encode(encoding))
    assert read_recipe(path) == {"series": str(tmp_path / "cœur.npy"), "block_size": 4, "snr": 20}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "no settings"),
        (b"format_version = 4", "format version 4"),
        (b"format_version = 2\nspikes = 1", "spikes needs format_version = 3"),
        (b"format_version = 1\nphase_fov = 0.7", "phase_fov needs format_version = 2"),
        (b"series = 'HEART'", "series must be heart"),
        (b"coil = 4", "unknown key 'coil'"),
        (b"coils = '4'", "whole number"),
        (b"coils = true", "whole number"),
        (b"block_size = 2\nblock-size = 4", "twice"),
        (b"series = heart", "line 1"),
        (b"# \xe9", "UTF-8"),
    ],
)
def test_a_bad_recipe_names_its_cause(tmp_path, text, cause):
    (tmp_path / "recipe.toml").write_bytes(text)
    with pytest.raises(pl.InputError, match=cause):
        read_recipe(tmp_path / "recipe.toml")
