"""A program written against a release keeps working."""

import json
from pathlib import Path

import numpy as np
import pytest
from released.interface import SECTIONS, broken, digest, parameters

import mri_permlrcs as pl

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
SIMULATIONS = [json.loads(line) for path in RELEASES for line in (path / "simulations.jsonl").read_text().splitlines()]


@pytest.mark.filterwarnings("ignore::mri_permlrcs.OrderWarning")
@pytest.mark.parametrize("section", SECTIONS)
def test_nothing_was_taken_away(section, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    present = SECTIONS[section]()
    assert RELEASES
    for release in RELEASES:
        assert broken(json.loads((release / "interface.json").read_text())[section], present) == []


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        (lambda a, b=1, new=0, *, newer=0, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
    ],
)
def test_only_additions_pass(later, compatible):
    released = {"f": parameters(lambda a, b=1, *, c=2: None)}
    assert (broken(released, {"f": parameters(later)}) == []) == compatible


@pytest.mark.parametrize("case", SIMULATIONS)
def test_options_and_seeds_give_the_same_scans(case):
    present = digest(pl.simulate_scan(**case["options"]))
    for name, (shape, *numbers) in case["digest"].items():
        assert present[name][0] == shape, name
        np.testing.assert_allclose(present[name][1:], numbers, rtol=0, atol=1e-4 * numbers[0], err_msg=name)
