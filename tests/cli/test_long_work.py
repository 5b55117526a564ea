import os
import signal
import tracemalloc

import numpy as np
import pytest
from scan_files import run, simulate

import mri_permlrcs as pl
from mri_permlrcs import memory
from mri_permlrcs.batch import tasks
from mri_permlrcs.io import save
from mri_permlrcs.recon import app, footprint


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pl.save("scan.npz", scan := simulate().scan)
    return scan


def test_what_was_read_is_said_before_the_work(monkeypatch, capsys):
    def work(*_, **__):
        raise pl.InputError("the work began")

    monkeypatch.setattr(tasks, "LONG_WORK", 1000)
    monkeypatch.setattr(app, "reconstruct_quietly", work)
    run("recon", "scan.npz", "-o", "out.npz")
    news, error = capsys.readouterr().err.splitlines()
    assert "read 14 frames of 16 readouts, 40 samples each, from 4 coils" in news and "GB of memory" in news
    assert "the work began" in error


def test_work_that_cannot_fit_is_refused_with_its_size(scan, monkeypatch, capsys):
    monkeypatch.setattr(memory, "memory_limit", lambda: 8 * 10**9)
    large = scan.replace(coord=scan.coord * 100, img_shape=(3200, 4000))
    pl.save("large.npz", large)
    assert run("recon", "large.npz", "-o", "out.npz") == 2
    assert "14 frames of 3200 x 4000 from 4 coils needs about 1" in capsys.readouterr().err
    with pytest.raises(pl.InputError, match=r"needs about 1\d GB of memory, and there are 8.0 GB"):
        pl.reconstruct(large)
    with pytest.raises(pl.InputError, match="fewer --jobs"):
        footprint.require_room(scan, images=True, jobs=64)


def test_the_estimate_follows_the_memory_that_is_used(scan):
    large = pl.simulate_scan(shape=(64, 64), frames=64, coils=4, sampling="lines").scan
    pl.reconstruct(scan, repair=False, max_iter=1, show_pbar=False)  # imports are not to be counted
    tracemalloc.start()
    try:
        pl.reconstruct(large, repair=False, max_iter=2, show_pbar=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 / 3 < (footprint.recon_bytes(large) - footprint.recon_bytes(scan)) / peak < 3


def test_the_limit_is_that_of_a_container(tmp_path, monkeypatch):
    limits = {"unlimited": "max\n", "limited": "123456789\n"}
    for name, text in limits.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / name for name in (*limits, "absent")])
    assert memory.memory_limit() == 123456789


def terminate(*_, **__):
    assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    signal.raise_signal(signal.SIGTERM)


def test_sigterm_while_writing_leaves_nothing(monkeypatch, capsys):
    monkeypatch.setattr(save, "write_json", terminate)
    assert run("recon", "scan.npz", "--quick", "--no-repair", "-o", "out.npz") == 128 + signal.SIGTERM
    assert os.listdir() == ["scan.npz"] and "terminated" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_stopped_demo_leaves_no_folder(monkeypatch):
    monkeypatch.setattr(np.random, "default_rng", terminate)
    assert run("demo", "-o", "new/demo") == 128 + signal.SIGTERM
    assert os.listdir() == ["scan.npz"]
