import numpy as np
import pytest
from scan_files import run, simulate

import mri_permlrcs as pl


@pytest.mark.parametrize(
    "errors",
    [
        {"block_size": 4, "share": 0.5, "seed": 3},
        {"block_size": 4, "per_frame": True},
        {"block_size": 8, "unit": "sample"},
        {"order": "centric", "reverse": "frames", "offset": 1},
        *({"fault": fault} for fault in ("running-index", "stuck-counter", "swapped-loops", "frame-order")),
    ],
)
def test_the_errors_are_the_simulator_s(errors):
    made = simulate(**errors)
    before = made.clean.ksp.copy()
    scrambled = pl.scramble(made.clean, **errors)
    assert np.array_equal(scrambled.scan.ksp, made.scan.ksp) and np.array_equal(scrambled.scan.coord, made.scan.coord)
    assert np.array_equal(scrambled.perm, made.perm) and np.array_equal(made.clean.ksp, before)


def angle_steps(scan):
    ends = (scan.coord[..., -1, 1] / 40 + 1j * scan.coord[..., -1, 0] / 32).ravel()
    return np.degrees(np.angle(ends[1:] / ends[:-1]))


@pytest.mark.parametrize(("fault", "stated"), [("wrong-angle", 111.246 - 3), ("rounded-angle", 111)])
def test_a_wrong_angle_step_is_stated(fault, stated):
    scrambled = pl.scramble(simulate("radial").scan, fault=fault)
    np.testing.assert_allclose(angle_steps(scrambled.scan), stated, atol=1e-2)
    np.testing.assert_allclose(angle_steps(scrambled.clean), 111.246, atol=1e-2)


@pytest.mark.parametrize(
    ("sampling", "fault"), [("lines", "gradient-delay"), ("radial", "gradient-delay"), ("radial", "half-spokes")]
)
def test_only_the_clean_scan_is_a_transform_of_the_images(sampling, fault):
    made = simulate(sampling, snr=np.inf, frames=2)
    scrambled = pl.scramble(made.scan, fault=fault, fault_size=0.7 if fault == "gradient-delay" else None)

    def misfit(scan):
        predicted = pl.frame_operators(scan.coord, scan.img_shape, made.mps)[1](made.img[1])
        return np.linalg.norm(predicted - scan.ksp[1]) / np.linalg.norm(scan.ksp[1])

    assert misfit(scrambled.clean) < 1e-3 and misfit(scrambled.scan) > 0.3
    if fault == "gradient-delay":
        step = made.scan.coord[:, :, 1:2] - made.scan.coord[:, :, :1]
        np.testing.assert_allclose(scrambled.clean.coord, scrambled.scan.coord - 0.7 * step, atol=1e-3)


@pytest.mark.parametrize("per_frame", [False, True])
def test_no_readout_moves_to_a_place_that_its_frame_lacks(per_frame):
    scan = simulate().scan
    present = np.ones((14, 16), bool)
    present[3, 5] = present[7, 14:] = False
    scan = scan.replace(ksp=scan.ksp * present[:, None, :, None], present=present)
    scrambled = pl.scramble(scan, block_size=4, per_frame=per_frame)
    assert np.array_equal(scrambled.scan.ksp.any(axis=(1, 3)), present)
    perm = np.broadcast_to(scrambled.perm, present.shape)
    assert (np.sort(perm) == np.arange(16)).all() and (perm // 4 == np.arange(16) // 4).all()
    assert np.array_equal(scrambled.scan.ksp, np.take_along_axis(scan.ksp, perm[:, None, :, None], 2))
    assert (perm != np.arange(16)).mean() > 0.4


def test_the_command_scrambles_a_scan_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scan = simulate().scan
    pl.save("mine.h5", scan)
    assert run("simulate", "mine.h5", "--block-size", 4, "-o", "bad.npz") == 0
    with np.load("bad.truth.npz") as truth:
        assert np.array_equal(pl.load("bad.npz").ksp, scan.ksp[:, :, truth["perm"]])
    assert pl.score("bad.truth.npz", pl.check("bad.npz")) == {"readouts_right": 1.0}
    for arguments, cause in (
        (("mine.h5", "--snr", 10, "-o", "x.npz"), "leave out --snr"),
        (("mine.h5", "--fault", "wrong-angle", "-o", "x.npz"), "needs sampling"),
        (("mine.h5", "--force", "-o", "mine.h5"), "never overwritten"),
        (("heart", "--skip", 2, "-o", "x.npz"), "do not apply"),
    ):
        assert run("simulate", *arguments) == 2
        assert cause in capsys.readouterr().err
