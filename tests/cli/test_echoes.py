"""Echoes on the contrast counter are judged together, and keep outputs of their own."""

import json
from pathlib import Path

import numpy as np
import pytest
from scan_files import grid_acquisitions, on_grid, read_acquisitions, run, simulate, write_ismrmrd, write_npy

import mri_permlrcs as pl


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def echoes(scan):
    """Each frame as an echo."""
    return [
        item for n, grid in enumerate(on_grid(scan)) for item in grid_acquisitions(grid[None], counters={"contrast": n})
    ]


def test_a_mirrored_echo_is_found_turned_and_written_back(capsys):
    truth = simulate("full", frames=3, echo_spacing=1, reverse="frames", block_size=4)
    write_ismrmrd("a.h5", echoes(truth.scan), (40, 32, 1))
    assert run("check", "a.h5", "--json", "--part", "contrast=1") == 1
    said = capsys.readouterr()
    assert all(json.loads(said.out)["reversed"]) and "warning" not in said.err
    assert run("repair", "a.h5", "-o", "b.h5") == 0
    for found, wanted in zip(read_acquisitions("b.h5"), echoes(truth.clean), strict=True):
        np.testing.assert_array_equal(found.data, wanted.data)
    assert run("recon", "a.h5", "-o", "c.npz", "--quick", "--block-size", 4) == 0
    for number, img in enumerate(truth.img):
        result = pl.load_result(f"c_contrast0{number}.npz")
        assert pl.score(img[None], result)["error"] < 0.06 and result.settings["block_size"] == 4


def test_a_mirrored_echo_of_a_series_also_gets_its_correction():
    first, second = (simulate("full", frames=4, **faults) for faults in ({}, {"spikes": 1}))
    write_npy("a.npy", data=np.stack([first.scan.ksp, 0.8 * second.scan.ksp[..., ::-1]]))
    assert run("repair", "a.npy", "--axes=echo,frame,coil,ky,readout", "-o", "b.npy") == 0
    (record,) = json.loads(Path("b.npy.corrections.json").read_text())["scans"]
    assert record["corrections"][0]["values"]["samples"] == second.corrections[0].values["samples"]
    assert np.count_nonzero((np.load("b.npy") != [first.clean.ksp, 0.8 * second.clean.ksp]).any(axis=2)) == 1
