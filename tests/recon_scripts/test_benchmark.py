import csv
import runpy
import shutil
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import mri_permlrcs as pl

SCRIPTS = Path(__file__).parents[2] / "recon_scripts"
TINY = "--shape 32 24 --frames 8 --coils 4"


@pytest.fixture(autouse=True)
def as_a_script(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.chdir(tmp_path)


def benchmark(monkeypatch, arguments, status=0):
    monkeypatch.setattr(sys, "argv", ["benchmark.py", *arguments.split(), "-o", "."])
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(SCRIPTS / "benchmark.py"), run_name="__main__")
    assert stop.value.code == status
    return list(csv.DictReader(Path("results.csv").read_text().splitlines())) if status == 0 else []


def test_ours_on_a_phantom(monkeypatch):
    (row,) = benchmark(monkeypatch, f"perfusion-radial {TINY} --methods ours")
    assert float(row["readouts_right"]) == 1 and float(row["error"]) < 0.2
    assert f"| perfusion-radial | ours |  | {float(row['error']):.4f} |" in Path("results.md").read_text()
    assert Path("perfusion-radial.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(not shutil.which("bart"), reason="needs bart")
def test_bart_reconstructs_our_export_of_a_given_series(monkeypatch):
    np.save("mine.npy", np.abs(pl.simulate_scan(shape=(40, 32), frames=3).img))
    rows = benchmark(monkeypatch, "mine.npy --coils 4 --methods bart --bart-weights 1 0.001")
    assert [(row["case"], row["weight"]) for row in rows] == [("mine-lines", "0.001"), ("mine-radial", "0.001")]
    assert all(float(row["error"]) < 0.15 for row in rows)


@pytest.mark.parametrize("sampling", ["lines", "radial"])
def test_the_sigpy_peer_reconstructs(sampling):
    simulation = pl.simulate_scan(shape=(20, 16), frames=3, coils=3, sampling=sampling, readouts=14)
    reconstruct = import_module("benchmarks.sigpy_recon").reconstruct
    img = reconstruct(simulation.clean.ksp, simulation.clean.coord, simulation.mps, 4e-4)
    assert simulation.score({"img": img})["error"] < 0.1


@pytest.mark.parametrize("best", [1 / 8, 1, 4])
def test_the_weight_search_brackets_the_best(best):
    def run(weight):
        return SimpleNamespace(weight=weight, scores={"error": abs(np.log(weight / best))})

    tried = [run.weight for run in import_module("benchmarks.methods").try_weights(run, None, 1)]
    assert {best / 2, best, best * 2} <= set(tried) and len(tried) <= 5


def test_peak_memory_is_the_childs_own(tmp_path):
    process = import_module("benchmarks.process")
    ballast = np.ones(25_000_000)
    small, large = (process.measure(sys.executable, "-c", f"b'x' * {n}", folder=tmp_path) for n in (1, 10**8))
    assert small.peak_mb < 50 and 100 < large.peak_mb < ballast.nbytes / 1e6
    with pytest.raises(process.MethodFailed, match="ZeroDivisionError"):
        process.measure(sys.executable, "-c", "1 / 0", folder=tmp_path)


def test_scaling_cases_and_their_block_sizes(tmp_path):
    cases = list(import_module("benchmarks.cases").scaling_cases(tmp_path, {"shape": (32, 8), "frames": 2}))
    assert [np.load(case.scan)["ksp"].shape[:2] for case in cases] == [(2, 8), (20, 8), (50, 32)] * 2
    assert [case.block_size() for case in cases] == [8] * 3 + [6] * 3


def test_a_missing_file_is_named_before_any_work(monkeypatch, capsys):
    Path("case.npz").touch()
    benchmark(monkeypatch, "heart-lines case.npz", status=2)
    assert "case.clean.npz" in capsys.readouterr().err and not Path("heart-lines.png").exists()


def test_an_ablation_variant_runs_in_its_own_process(tmp_path):
    cases, methods = import_module("benchmarks.cases"), import_module("benchmarks.methods")
    (case,) = cases.make_cases("heart-radial", tmp_path, {"shape": (32, 24), "frames": 8, "coils": 4})
    assert methods.run_variant("true order", case, tmp_path).scores["error"] < 0.1
