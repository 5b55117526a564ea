"""Small stand-ins for the files that the manual takes its reader to have."""

import shutil

import numpy as np
import pytest
from lopsided import grid, radial, sampled, series
from scan_files import (
    acquisition,
    grid_acquisitions,
    on_grid,
    simulate,
    write_bart_traj,
    write_cfl,
    write_ismrmrd,
    write_mat5,
    write_twix,
    write_twix_blocks,
)
from sequences import KY, NX, NY, gradient_echo, line

import mri_permlrcs as pl


def write_files(folder):
    """Returns the arrays that the snippets take to be in memory."""
    spokes = simulate("radial", shape=(32, 32), frames=8, readouts=24, block_size=4)
    pl.save(folder / "scan.h5", spokes.scan)
    pl.save(folder / "trusted.h5", simulate().scan)
    _write_cartesian(folder, grid(series((NY, NX), 3)))
    _write_spokes(folder)
    _write_dicoms(folder / "series")
    ksp, coord, img_shape = spokes.scan.ksp, spokes.scan.coord, spokes.scan.img_shape
    calibration = {"calibration_ksp": spokes.clean.ksp[:1], "calibration_coord": coord[:1]}
    return {"ksp": ksp, "coord": coord, "img_shape": img_shape, **calibration}


def _write_cartesian(folder, values):
    size = (NX, NY, 1)
    slices = [each for number in range(2) for each in grid_acquisitions(values, counters={"slice": number})]
    write_ismrmrd(folder / "study.h5", slices, size)
    (folder / "raw").mkdir()
    for name in ("first.h5", "second.h5"):
        write_ismrmrd(folder / "raw" / name, grid_acquisitions(values), size)
    write_ismrmrd(folder / "stuck.h5", [each for frame in values for each in grid_acquisitions(frame[None])], size)
    write_mat5(folder / "scan.mat", kspace=values.T)
    np.save(folder / "grid.npy", on_grid(simulate().scan).T)
    write_twix(folder / "gre.dat", values)
    echoes = [(values[echo, :, ky], [], {"Lin": ky, "Eco": echo}) for ky in range(NY) for echo in range(len(values))]
    write_twix_blocks(folder / "echoes.dat", echoes, NY, NX)
    write_twix_blocks(folder / "meas.dat", [(values[0, :, ky], [], {"Lin": ky}) for ky in range(NY)], 4, 64)
    gradient_echo(map(line, KY)).write(folder / "gre.seq")


def _write_spokes(folder):
    coord = radial(3, 21, NX)
    ksp = sampled(series((NX, NX), 3), coord)
    write_cfl(folder / "ksp.cfl", ksp, (10, 3, 2, 1))
    write_bart_traj(folder / "traj.cfl", coord)
    readouts, points = ksp.swapaxes(1, 2).reshape(63, -1, 2 * NX), coord.reshape(63, -1, 2)
    stream = [acquisition(values, traj=spoke[:, ::-1]) for values, spoke in zip(readouts, points, strict=True)]
    write_ismrmrd(folder / "stream.h5", stream, (NX, NX, 1), kind="radial")
    shutil.copy(folder / "stream.h5", folder / "meas.h5")
    planes = [np.column_stack([np.zeros(2 * NX), spoke]) for spoke in points]
    gradient_echo(planes, fov=np.array([0.02, 0.32, 0.32])).write(folder / "radial.seq")


def _write_dicoms(folder):
    pydicom = pytest.importorskip("pydicom")
    folder.mkdir()
    for number, image in enumerate(series((24, 24), 4)):
        frame = pydicom.Dataset()
        frame.SOPClassUID, frame.TriggerTime = pydicom.uid.MRImageStorage, 40 * number
        frame.set_pixel_data((1000 * abs(image)).astype(np.uint16), "MONOCHROME2", 16)
        frame.save_as(folder / f"{number}.dcm", enforce_file_format=True)
