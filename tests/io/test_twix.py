import ismrmrd
import numpy as np
import pytest
from scan_files import (
    SHARED_DATA,
    fft2,
    ifft2,
    needs_shared_data,
    noise,
    on_grid,
    read_acquisitions,
    run,
    write_twix,
    write_twix_blocks,
)

import mri_permlrcs as pl
from mri_permlrcs.io.epi import Ramps, apply_phase, ghost_phase

twixtools = pytest.importorskip("twixtools")


def test_lines_noise_and_geometry(tmp_path):
    grid = noise(3, 2, 6, 20)
    scan = pl.load(write_twix(tmp_path / "meas", grid))
    np.testing.assert_array_equal(on_grid(scan), grid)
    assert scan.noise.shape == (2, 20)
    assert (scan.geometry.matrix, scan.geometry.voxel_size, scan.geometry.frame_time) == ((6, 10), (2, 2, 5), 0.1)


def blocks(grid, **counters):
    return [(values, [], {"Lin": line, **counters}) for line, values in enumerate(grid.swapaxes(0, 1))]


def test_no_readout_oversampling(tmp_path):
    scan = pl.load(write_twix_blocks(tmp_path / "a.dat", blocks(noise(2, 6, 10)), 6, 10, oversampling=1))
    assert (scan.img_shape, scan.geometry.matrix, scan.geometry.voxel_size) == ((6, 10), None, (2, 2, 5))


def test_a_scan_that_was_stopped_between_two_blocks(tmp_path):
    path = write_twix_blocks(tmp_path / "a.dat", blocks(noise(2, 6, 20)), 6, 20, end=False)
    np.testing.assert_array_equal(on_grid(scan := pl.load(path))[0], noise(2, 6, 20))
    assert "no end mark" in scan.notes[0]
    content = bytearray(path.read_bytes())
    content[24:32] = bytes(8)  # the length of the measurement, which is written last
    for lost in (8, 500):
        path.write_bytes(content[:-lost])
        with pytest.raises(pl.InputError, match="incomplete"):
            pl.load(path)


def test_a_file_from_software_vb_with_a_negated_line_agrees_with_twixtools(tmp_path):
    path, grid = tmp_path / "a.dat", noise(2, 6, 20)
    content = write_twix_blocks(path, blocks(grid), 6, 20).read_bytes()[10240:]
    length = int.from_bytes(content[:4], "little")
    extra = b"Config\0" + (10_000).to_bytes(4, "little") + b"none".ljust(10_000)
    content = np.array([length + len(extra), 3], "<u4").tobytes() + extra + content[8:length]
    for line, coil in np.ndindex(7, 2):
        head = twixtools.mdh_def.VB17_header(SamplesInScan=20, UsedChannels=2, CenterCol=10, CenterLin=3)
        head.Counter.Lin, head.SliceData.Quaternion[0] = line, 1
        twixtools.mdh_def.set_flags(head, {2: ["SIGNREV"], 6: ["ACQEND"]}.get(line, []))
        content += bytes(head) + grid[coil, line % 6].tobytes()
    path.write_bytes(content)
    theirs = twixtools.read_twix(str(path), verbose=False, parse_pmu=False, parse_geometry=False)[-1]["mdb"]
    wanted = np.stack([block.data for block in theirs[:6]], axis=1) * np.array([1, 1, -1, 1, 1, 1])[:, None]
    np.testing.assert_array_equal(on_grid(pl.load(path))[0], wanted)


def test_ice_dimensions_tell_scans_apart(tmp_path):
    grids = noise(2, 2, 6, 20)
    path = write_twix_blocks(tmp_path / "a.dat", blocks(grids[0]) + blocks(grids[1], Idb=1), 6, 20)
    np.testing.assert_array_equal(on_grid(pl.load(path, part={"user1": 1})), grids[1:])


def test_a_conversion_keeps_the_cardiac_phases_and_the_calibration_flags(tmp_path):
    grid = pl.simulate_scan(sampling="full", shape=(32, 40), frames=4, coils=4).scan.ksp
    flags = {line: ["PATREFSCAN", "PATREFANDIMASCAN"][: (10 <= line < 22) * (2 - line % 2)] for line in range(32)}
    lines = [(k, line) for k, line in np.ndindex(4, 32) if line % 2 == 0 or flags[line]]
    items = [(grid[k, :, line], flags[line], {"Lin": line, "Phs": k}) for k, line in lines]
    assert run("repair", write_twix_blocks(tmp_path / "a.dat", items, 32, 40), "-o", tmp_path / "b.h5") == 0
    for item, (k, line) in zip(read_acquisitions(tmp_path / "b.h5"), lines, strict=True):
        assert (item.idx.phase, item.idx.repetition, item.idx.kspace_encode_step_1) == (k, 0, line)
        assert item.is_flag_set(20) + item.is_flag_set(21) == len(flags[line])
    with ismrmrd.File(tmp_path / "b.h5", "r") as file:
        (encoding,) = file["dataset"].header.encoding
    assert encoding.encodingLimits.phase.maximum == 3
    assert encoding.parallelImaging.accelerationFactor.kspace_encoding_step_1 == 2
    np.testing.assert_array_equal(pl.load(tmp_path / "b.h5").ksp, pl.load(tmp_path / "a.dat").ksp)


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
