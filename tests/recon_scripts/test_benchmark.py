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
    rows = benchmark(monkeypatch, "mine.npy --coils 4 --methods bart --bart-priors llr --bart-weights 1 0.001")
    assert [(row["case"], row["setting"]) for row in rows] == [
        ("mine-lines", "llr 0.001"),
        ("mine-radial", "llr 0.001"),
    ]
    assert all(float(row["error"]) < 0.15 for row in rows)


@pytest.mark.parametrize("sampling", ["lines", "radial"])
def test_the_sigpy_peer_reconstructs(sampling):
    simulation = pl.simulate_scan(shape=(20, 16), frames=3, coils=3, sampling=sampling, readouts=14)
    reconstruct = import_module("benchmarks.sigpy_recon").reconstruct
    img = reconstruct(simulation.clean.ksp, simulation.clean.coord, simulation.mps, 4e-4)
    assert simulation.score({"img": img})["error"] < 0.1


@pytest.mark.parametrize("best", [1 / 27, 1, 9])
def test_the_weight_search_brackets_the_best(best):
    def run(setting):
        return SimpleNamespace(weight=setting.weight, scores={"error": abs(np.log(setting.weight / best))})

    tried = [
        round(run.weight / best, 3) for run in import_module("benchmarks.methods").try_weights(run, "llr", None, 1)
    ]
    assert {0.333, 1, 3} <= set(tried) and len(tried) <= 5


@pytest.mark.skipif(not shutil.which("bart"), reason="needs bart")
@pytest.mark.parametrize("recipe", ["fold-over", "scanner-spokes"])
def test_bart_gets_two_sets_of_maps_and_corrected_delays(monkeypatch, recipe):
    command = f"{recipe} --shape 48 24 --frames 3 --coils 4 --methods bart --cache kept"
    command += " --bart-priors llr+tv --bart-weights 0.001"
    (row,) = benchmark(monkeypatch, f"{command} --curves")
    assert float(row["error"]) < 0.08 and Path("error-against-time.png").is_file()
    assert benchmark(monkeypatch, f"{command} --force") == [row]  # with the same times


def test_a_measured_scan_keeps_some_lines_and_is_scored_on_all(tmp_path):
    simulation = pl.simulate_scan(shape=(48, 20), frames=2, coils=3, sampling="full", snr=60)
    pl.save("full.npz", simulation.clean)
    Path("made").mkdir()
    case = import_module("benchmarks.cases").measured_case(Path("full.npz"), Path("made"))
    assert pl.load(case.clean).readouts == 16 and case.block_size() == 4
    assert case.score({"img": simulation.img})["error"] < 0.01


def test_peak_memory_is_the_childs_own(tmp_path):
    process = import_module("benchmarks.process")
    ballast = np.ones(25_000_000)
    small, large = (process.measure(sys.executable, "-c", f"b'x' * {n}", folder=tmp_path) for n in (1, 10**8))
    assert small.peak_mb < 50 and 100 < large.peak_mb < ballast.nbytes / 1e6
    with pytest.raises(process.MethodFailed, match="ZeroDivisionError"):
        process.measure(sys.executable, "-c", "1 / 0", folder=tmp_path)


def test_the_scaling_table_has_both_sizes_of_a_case(monkeypatch):
    scaling = import_module("benchmarks.scaling")
    monkeypatch.setitem(scaling.CASES, "tiny", (2, lambda n: scaling._heart(shape=(16, 16), frames=n, sampling="full")))
    heading, _, row = scaling.table(["tiny"])
    assert row.startswith("| tiny | 2 to 20 |") and row.count("x)") == heading.count("|") - 3


def test_the_benchmarks_stack_of_stars_holds_its_slices():
    scan, alone, _ = import_module("benchmarks.stars").stack_of_stars(16, 3, 2, 2, 5)
    centre = np.abs(scan.coord[0, :, 0, 0]) == 0
    assert np.allclose(scan.ksp[:, :, centre], sum(one.ksp for one in alone) / np.sqrt(3), atol=1e-4)


def test_a_missing_file_is_named_before_any_work(monkeypatch, capsys):
    Path("case.npz").touch()
    benchmark(monkeypatch, "heart-lines case.npz", status=2)
    assert "case.clean.npz" in capsys.readouterr().err and not Path("heart-lines.png").exists()


def test_an_ablation_variant_runs_in_its_own_process(tmp_path):
    cases, methods = import_module("benchmarks.cases"), import_module("benchmarks.methods")
    (case,) = cases.make_cases("heart-radial", tmp_path, {"shape": (32, 24), "frames": 8, "coils": 4})
    assert methods.run_variant("true order", case, tmp_path).scores["error"] < 0.1
