"""The commands on scans with faults beyond the order, from the check to the files."""

import json
from pathlib import Path

import numpy as np
import pytest
from scan_files import run, simulate

import mri_permlrcs as pl


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def ghosted():
    return simulate("full", frames=4, ghost_shift=0.8, ghost_phase=30, spikes=2)


def sidecar(name):
    return json.loads(Path(f"{name}.json").read_text())


def test_recon_corrects_records_and_reports(ghosted, capsys):
    pl.save("a.npz", ghosted.scan)
    assert run("recon", "a.npz", "-o", "b.npz", "--quick", "--report", "b.html") == 0
    said, page = capsys.readouterr(), Path("b.html").read_text()
    assert "Corrected: " in said.out and not said.err
    assert all(words in page for words in ("inconsistent, corrected", "Corrected (result)", "(16 in all)"))
    result = pl.load_result("b.npz")
    scores = ghosted.score(result)
    assert result.corrected and not result.warnings and scores["error"] < 0.06
    assert scores["faults_found"] == scores["spikes_right"] == 1 and scores["ghost_shift_error_samples"] < 0.02
    left = result.finding.correct(ghosted.scan).ksp - ghosted.clean.ksp
    assert np.linalg.norm(left) < 0.03 * np.linalg.norm(ghosted.clean.ksp)


@pytest.mark.parametrize(("flag", "warns"), [("--order-only", True), ("--no-repair", False)])
def test_recon_can_leave_the_faults(ghosted, flag, warns, capsys):
    pl.save("a.npz", ghosted.scan)
    assert run("recon", "a.npz", "-o", "b.npz", "--quick", flag) == 0
    assert ("warning: Inconsistent" in capsys.readouterr().err) == warns
    assert not sidecar("b.npz")["corrected"] and ghosted.score(pl.load_result("b.npz"))["error"] > 0.2


def test_a_rerun_redoes_only_the_old_results_that_lack_a_correction(ghosted, capsys):
    pl.save("bad.npz", ghosted.scan), pl.save("good.npz", ghosted.clean)
    command = ["recon", "bad.npz", "good.npz", "-o", "{name}.out.npz", "--quick"]
    assert run(*command) == 0
    for name in ("bad.out.npz", "good.out.npz"):
        old = sidecar(name) | {"format_version": 2}
        old["corrections"] = [fault | {"values": {"shots": 1}} for fault in old["corrections"]]
        del old["corrected"]
        Path(f"{name}.json").write_text(json.dumps(old))
    assert np.array_equal(pl.load_result("bad.out.npz").finding.correct(ghosted.scan).ksp, ghosted.scan.ksp)
    capsys.readouterr()
    assert run(*command) == 0
    said = capsys.readouterr().out
    assert "good.out.npz is already finished" in said and "Wrote bad.out.npz" in said
    assert sidecar("bad.out.npz")["corrected"] and "corrected" not in sidecar("good.out.npz")


def test_own_operators_keep_their_trajectory_and_get_a_warning():
    truth = simulate("radial", frames=4, delay=(1, 1))
    operators = pl.frame_operators(truth.scan.coord, truth.scan.img_shape, truth.mps)
    with pytest.warns(pl.OrderWarning, match="gradient delay"):
        assert not pl.reconstruct(truth.scan, operators=operators, refine=False, show_pbar=False).corrected


def test_spokes_with_no_trajectory_get_their_own_beside_them():
    truth = simulate("radial", shape=(32, 32), frames=6, oversampling=2, delay=(0.5, 0.2))
    for path in pl.save("a.cfl", truth.scan)[1:]:
        if "traj" in path.name:
            path.unlink()
    assert run("repair", "a.cfl", "--traj", "radial", "-o", "b.cfl") == 0
    np.testing.assert_allclose(pl.load("b.cfl", traj="b_traj.cfl").coord, truth.clean.coord, atol=0.03)
