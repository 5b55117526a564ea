import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mri_permlrcs as pl
from mri_permlrcs.cli.main import main

SCRIPTS = Path(__file__).parents[2] / "recon_scripts"


def run_script(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(SCRIPTS / name), run_name="__main__")


def is_a_figure(name):
    with Image.open(name) as picture:
        return np.array(picture.convert("L")).std() > 10


@pytest.mark.parametrize("name", ["reconstruct.py", "score.py", "simulate.py", "study.py", "validate.py"])
def test_the_examples_use_only_public_names(name):
    source = (SCRIPTS / name).read_text()
    assert re.findall(r".*mri_permlrcs.*", source) == ["import mri_permlrcs as pl"]
    assert set(re.findall(r"\bpl\.(\w+)", source)) <= set(pl.__all__)


def test_the_study_shows_what_noise_costs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_script(monkeypatch, "study.py", "--size", "32", "--block-size", "4", "--snr", "0", "30")
    noisy, _, quiet, right = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert quiet < noisy / 3 and right == 100 and is_a_figure("study.png")


def test_simulate_example_shows_the_gain(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_script(monkeypatch, "simulate.py")
    right_before, error_before, right, error = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert right_before < 50 and right == 100
    assert error < error_before / 3
    assert is_a_figure("simulate.png")


def test_reconstruct_and_score_a_simulated_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["simulate", "--shape", "32", "32", "--frames", "12", "--coils", "4", "--block-size", "4", "-o", "scan.npz"])
    run_script(monkeypatch, "reconstruct.py", "scan.npz", "result.npz")
    assert "Misordered" in capsys.readouterr().out and is_a_figure("reconstruct.png")
    run_script(monkeypatch, "score.py", "scan.truth.npz", "result.npz")
    scores = json.loads(capsys.readouterr().out)
    assert scores["readouts_right"] == 1 and scores["error"] < 0.1


def test_the_profile_accounts_for_every_stage(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    main(["simulate", "--shape", "32", "32", "--frames", "8", "--coils", "2", "-o", "scan.npz"])
    run_script(monkeypatch, "benchmarks/profile_recon.py", "scan.npz")
    lines = capsys.readouterr().out
    assert re.search(r"order \d+%, maps \d+%, low rank \d+%, refinement \d+%", lines)
    assert "transforms and coil products" in lines and "patch shrinkage" in lines
