import numpy as np
import pytest

import mri_permlrcs as pl


def simulate(**options):
    return pl.simulate_scan(**{"shape": (16, 12), "frames": 4, "coils": 3, "sampling": "lines"} | options)


@pytest.mark.parametrize(
    ("options", "frames"),
    [
        ({}, [[-6, -3, 0, 3, 6]]),
        ({"calibration_lines": 4}, [[-6, -3, -2, -1, 0, 1, 3, 6]]),
        ({"time_interleaved": True}, [[-6, -3, 0, 3, 6], [-5, -2, 1, 4, 7], [-7, -4, -1, 2, 5]]),
        (
            {"time_interleaved": True, "calibration_lines": 2},
            [[-6, -3, -1, 0, 3, 6], [-5, -2, -1, 0, 1, 4], [-7, -4, -1, 0, 2, 5]],
        ),
    ],
)
def test_every_third_line(options, frames):
    scan = simulate(acceleration=3, **options).scan
    assert scan.coord[:, :, 0, 0].tolist() == (frames * 4)[:4]
    assert scan.present.all() and scan.reference is None


def test_every_partition_has_the_pattern():
    scan = simulate(series=np.ones((4, 2, 8, 9)), shape=None, acceleration=4, reference_lines=2).scan
    assert scan.coord[0, :, 0, :2].tolist() == [[-1, -4], [-1, 0], [0, -4], [0, 0]]
    assert scan.reference.coord[0, :, 0, :2].tolist() == [[-1, -1], [-1, 0], [0, -1], [0, 0]]


def test_the_reference_has_the_same_coils_and_another_contrast():
    simulation = simulate(acceleration=2, reference_lines=16, partial_echo=0.7, block_size=4, snr=np.inf)
    (ksp,) = simulation.scan.reference.ksp
    coil_images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(ksp, (1, 2)), norm="ortho"), (1, 2))
    image = (simulation.mps.conj() * coil_images).sum(axis=0)
    np.testing.assert_allclose(coil_images, simulation.mps * image, atol=1e-5)
    mean = np.abs(simulation.img).mean(axis=0)
    np.testing.assert_allclose(np.abs(image) ** 2 / np.abs(image).max() ** 2, mean / mean.max(), atol=1e-5)


def test_a_reference_changes_nothing_else():
    options = {"acceleration": 2, "oversampling": 2, "phase_fov": 0.75}
    scan = simulate(reference_lines=5, **options).scan
    assert np.array_equal(scan.ksp, simulate(**options).scan.ksp)
    assert scan.reference.coord[0, :, 0, 0].tolist() == [-2, -1, 0, 1, 2]
    assert (scan.reference.img_shape, scan.reference.geometry.matrix) == ((12, 24), (12, 12))
