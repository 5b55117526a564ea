"""Small scans, and a way to run commands, and writers of each format that share no code with the package."""

import shutil
import struct
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest
import scipy.io

from mri_permlrcs import simulate_scan
from mri_permlrcs.cli.main import main

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
needs_shared_data = pytest.mark.skipif(not SHARED_DATA.is_dir(), reason="the public data are not here")


def needs_program(name):
    return pytest.mark.skipif(shutil.which(name) is None, reason=f"{name} is not installed")


def noise(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def fft2(images):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho"), (-2, -1))


def ifft2(grids):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(grids, (-2, -1)), norm="ortho"), (-2, -1))


def on_grid(scan):
    """A Cartesian scan as a zero-filled grid (frames, coils, *img_shape), by its coordinates alone."""
    grid = np.zeros((scan.frames, scan.coils, *scan.img_shape), np.complex64)
    for frame, readout in np.argwhere(scan.present):
        points = scan.coord[frame, readout].astype(int) + np.array(scan.img_shape) // 2
        grid[frame][(slice(None), *points.T)] = scan.ksp[frame, :, readout]
    return grid


def spokes(frames, readouts, samples, img_shape):
    """Golden-angle coord."""
    angles = np.pi * 0.618034 * np.arange(frames * readouts).reshape(frames, readouts, 1)
    points = (np.arange(samples) / samples - 0.5) * np.exp(1j * angles)
    return (np.stack([points.imag, points.real], axis=-1) * img_shape).astype(np.float32)


def write_cfl(path, array, dimensions):
    """Axis i of `array` goes on BART's dimension `dimensions[i]`."""
    sizes = [array.shape[dimensions.index(d)] if d in dimensions else 1 for d in range(16)]
    path.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, sizes)) + " \n# Command\nmade by a test\n")
    path.write_bytes(array.transpose(np.argsort(dimensions)).astype("<c8").tobytes(order="F"))
    return path


def read_cfl(path):
    sizes = [int(word) for word in path.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(path, "<c8").reshape(sizes, order="F")


def write_bart_traj(path, coord):
    components = np.concatenate([coord[..., ::-1], np.zeros((*coord.shape[:-1], 3 - coord.shape[-1]))], axis=-1)
    return write_cfl(path, components, [10, 2, 1, 0])


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def write_npy(path, **arrays):
    with open(path, "wb") as file:
        np.save(file, *arrays.values())
    return path


def write_npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)
    return path


def write_mat5(path, **arrays):
    scipy.io.savemat(path, arrays)
    return path


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            values = np.asarray(array).T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file.create_dataset(name, data=values, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def acquisition(data, *, traj=None, flags=(), line=0, partition=0, counters=None, **fields):
    fields.setdefault("center_sample", data.shape[1] // 2)
    for name in {"position", "read_dir", "phase_dir", "slice_dir", "physiology_time_stamp"} & set(fields):
        fields[name] = tuple(fields[name])
    traj = None if traj is None else np.ascontiguousarray(traj, np.float32)
    made = ismrmrd.Acquisition.from_array(np.ascontiguousarray(data, np.complex64), traj, **fields)
    made.idx.kspace_encode_step_1, made.idx.kspace_encode_step_2 = line, partition
    for name, number in (counters or {}).items():
        setattr(made.idx, name, number)
    for flag in flags:
        made.set_flag(flag)
    return made


def grid_acquisitions(grid, time="repetition", counters=None, **fields):
    """The lines of (frames, coils, ky, kx) that are not zero."""
    return [
        acquisition(grid[frame, :, line], line=line, counters={time: frame, **(counters or {})}, **fields)
        for frame, line in np.argwhere(grid.any(axis=(1, 3))).tolist()
    ]


def encoding_xml(encoded, recon=None, *, voxel=(2, 3, 5), fov=None, centre=None, kind="cartesian", mode=None):
    """`encoded`, `recon` and `voxel` are (x, y, z); `fov` is the encoded one, if it is not `encoded` x `voxel`."""

    def space(matrix, lengths=None):
        lengths = np.multiply(matrix, voxel) if lengths is None else lengths
        sizes, fields = ("".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", t, strict=True)) for t in (matrix, lengths))
        return f"<matrixSize>{sizes}</matrixSize><fieldOfView_mm>{fields}</fieldOfView_mm>"

    centre = encoded[1] // 2 if centre is None else centre
    parallel = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>" if mode else ""
    return f"""
        <encoding><encodedSpace>{space(encoded, fov)}</encodedSpace><reconSpace>{space(recon or encoded)}</reconSpace>
        <encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{encoded[1] - 1}</maximum>
        <center>{centre}</center></kspace_encoding_step_1></encodingLimits>
        <trajectory>{kind}</trajectory>{parallel}</encoding>"""


def write_ismrmrd(path, acquisitions, encoded, recon=None, *, vendor="none", second="", **encoding):
    """The first encoding is as in `encoding_xml`, and `second` is the text of another."""
    header = f"""<?xml version="1.0"?>
        <ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
        <subjectInformation><patientName>Secret^Name</patientName></subjectInformation>
        <acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>
        <experimentalConditions><H1resonanceFrequency_Hz>63500000</H1resonanceFrequency_Hz></experimentalConditions>
        {encoding_xml(encoded, recon, **encoding)}{second}</ismrmrdHeader>"""
    with ismrmrd.File(path, "w") as file:
        file["dataset"].acquisitions = acquisitions
    with ismrmrd.Dataset(path) as dataset:
        dataset.write_xml_header(header.encode())
    return path


def read_acquisitions(path):
    with ismrmrd.File(path, "r") as file:
        return file["dataset"].acquisitions[:]


def write_twix(path, grid):
    """A VE file of the 2x oversampled (frames, coils, ky, kx), after a noise scan, with odd lines reflected."""
    frames, coils, lines, samples = grid.shape
    blocks = [(noise(coils, samples), ["NOISEADJSCAN"], {})] + [
        (grid[frame, :, line, :: -1 if line % 2 else 1], ["REFLECT"] * (line % 2), {"Lin": line, "Rep": frame})
        for frame, line in np.ndindex(frames, lines)
    ]
    return write_twix_blocks(path, blocks, lines, samples)


def write_twix_blocks(path, blocks, lines, samples, mode=1, *, oversampling=2, end=True):
    """A block is (data, flags, counters), and its counters may hold `CenterLin`. `mode` is sPat.ucRefScanMode."""
    from twixtools import mdh_def

    settings = {
        "sPat.ucRefScanMode": hex(mode),
        "sKSpace.lBaseResolution": samples // oversampling,
        "sKSpace.lPhaseEncodingLines": lines,
        "sKSpace.ucDimension": 2,
        "sSliceArray.asSlice[0].dThickness": 5,
        "sSliceArray.asSlice[0].dPhaseFOV": 2 * lines,
        "sSliceArray.asSlice[0].dReadoutFOV": 2 * samples // oversampling,
    }
    text = "### ASCCONV BEGIN ###\n" + "".join(f"{k} = {v}\n" for k, v in settings.items()) + "\n### ASCCONV END ###"
    meas = '<ParamString."tPatientName"> { "Secret^Name" }\n'
    meas += f'<ParamDouble."flReadoutOSFactor">  {{ <Precision> 6  {oversampling:f}  }}' * (oversampling != 2)
    buffers = {b"Meas": meas.encode(), b"MeasYaps": text.encode()}
    body = b"".join(name + b"\0" + struct.pack("<I", len(content)) + content for name, content in buffers.items())
    content = struct.pack("<II", len(body) + 8, len(buffers)) + body

    def block(data, flags, counters):
        counters = dict(counters)
        head = mdh_def.Scan_header(SamplesInScan=data.shape[1], UsedChannels=len(data), CenterCol=data.shape[1] // 2)
        head.CenterLin, head.TimeStamp = counters.pop("CenterLin", lines // 2), 40 * counters.get("Rep", 0)
        for name, number in counters.items():
            setattr(head.Counter, name, number)
        head.SliceData.Quaternion[0] = 1
        mdh_def.set_flags(head, flags)
        return bytes(head) + b"".join(bytes(mdh_def.Channel_header()) + coil.astype("<c8").tobytes() for coil in data)

    content += b"".join(block(*item) for item in [*blocks, *[(blocks[0][0], ["ACQEND"], {})] * end])
    path.write_bytes(struct.pack("<4I2Q", 0, 1, 0, 0, 10240, len(content)).ljust(10240, b"\0") + content)
    return path


def run(*arguments):
    """The command line's exit status."""
    return main(list(map(str, arguments)))


def simulate(sampling="lines", **errors):
    """A small scan whose axes all differ in length."""
    sizes = {"shape": (32, 40), "frames": 14, "coils": 4, "readouts": None if sampling == "full" else 16}
    return simulate_scan(sampling=sampling, **(sizes | errors))


def relative_error(found, wanted):
    """Of the magnitudes, after one scale factor."""
    found, wanted = (np.abs(images) / np.linalg.norm(images) for images in (found, wanted))
    return np.linalg.norm(found - wanted)
