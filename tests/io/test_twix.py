import numpy as np
import pytest
from scan_files import SHARED_DATA, fft2, ifft2, needs_shared_data, noise, on_grid, write_twix

import mri_permlrcs as pl
from mri_permlrcs.io.epi import Ramps, apply_phase, ghost_phase

twixtools = pytest.importorskip("twixtools")


def test_lines_noise_and_geometry(tmp_path):
    grid = noise(3, 2, 6, 20)
    scan = pl.load(write_twix(tmp_path / "meas", grid))
    np.testing.assert_array_equal(on_grid(scan), grid)
    assert scan.noise.shape == (2, 20)
    assert (scan.geometry.matrix, scan.geometry.voxel_size, scan.geometry.frame_time) == ((6, 10), (2, 2, 5), 0.1)


@needs_shared_data
def test_a_measured_file_agrees_with_twixtools():
    path = SHARED_DATA / "twix" / "gre.dat"
    scan, theirs = pl.load(path), twixtools.read_twix(str(path), verbose=False)[-1]
    np.testing.assert_array_equal(scan.ksp[0], np.stack([block.data for block in theirs["mdb"]], axis=1))
    phase, read, _ = theirs["geometry"][0].prs_to_pcs().T
    np.testing.assert_allclose(scan.geometry.affine[:3, :2].T * (-1, -1, 1), 1.25 * np.array([read, phase]), atol=1e-5)


@needs_shared_data
def test_measured_epi_shows_the_same_phantom_as_the_gradient_echo():
    gre, epi = (on_grid(pl.load(SHARED_DATA / "twix" / name))[0] for name in ("gre.dat", "epi.dat"))
    images = [np.linalg.norm(ifft2(grid), axis=0)[:, 40:120].ravel() for grid in (gre[:, 40:120, 80:240], epi)]
    assert np.corrcoef(images)[0, 1] > 0.85


def test_regridding_against_a_direct_dft():
    x = np.arange(-16, 16)
    profile = np.exp(-((x - 3) ** 2) / 20)
    positions = 0.5 * np.sin(np.linspace(-0.9, 0.9, 64)) / np.sin(0.9)
    measured, wanted = (np.exp(-2j * np.pi * np.outer(k, x)) @ profile for k in (positions, np.arange(-32, 32) / 64))
    np.testing.assert_allclose(measured @ Ramps(positions).regridding(64), wanted, atol=0.03 * np.abs(wanted).max())


def test_the_navigators_undo_a_delay():
    profiles = noise(2, 1, 32)
    forward, backward = fft2(profiles)[:, 0], fft2(profiles * np.exp(0.7j + 0.05j * np.arange(32)))[:, 0]
    np.testing.assert_allclose(apply_phase(backward, ghost_phase(forward, backward)), forward, atol=0.02)
