import json
import re
import runpy
import sys
from pathlib import Path

from mri_permlrcs.cli.main import main

SCRIPTS = Path(__file__).parents[2] / "recon_scripts"


def run_script(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(SCRIPTS / name), run_name="__main__")


def test_simulate_example_shows_the_gain(monkeypatch, capsys):
    run_script(monkeypatch, "simulate.py")
    right_before, error_before, right, error = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert right_before < 50 and right == 100
    assert error < error_before / 3


def test_reconstruct_and_score_a_simulated_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["simulate", "--shape", "32", "32", "--frames", "12", "--coils", "4", "--block-size", "4", "-o", "scan.npz"])
    run_script(monkeypatch, "reconstruct.py", "scan.npz", "result.npz")
    assert "Misordered" in capsys.readouterr().out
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
