"""Write a scan as a new ISMRMRD file."""

from pathlib import Path

import h5py
import ismrmrd
import numpy as np
from ismrmrd import xsd
from ismrmrd.hdf5 import acquisition_dtype

from ...errors import require_count
from ...scan import Scan
from ..acquisitions import flag_mask
from ..counters import LINE, PARTITION, repeats
from ..grid import line_starts
from ..hdf5_guard import BATCH, writing
from ..source import FORMAT_VERSION
from ..spaces import DIRECTIONS, LPS_TO_RAS, centre_voxel
from .mrd import FRAME_TIME_PARAMETER, MAPS, VERSION_PARAMETER

MAX_COUNTER = 2**16 - 1
PROTON_HZ = 63_500_000  # the schema demands a frequency, and a scan has none; this is 1.5 T


def write_scan(path: Path, scan: Scan) -> None:
    """Lines are written with counters, and any other readouts with a trajectory in cycles per field of view."""
    for name in ("frames", "readouts", "samples"):
        require_count(f"the number of {name}", getattr(scan, name), MAX_COUNTER, "the most that ISMRMRD holds")
    starts = line_starts(scan)
    if starts is not None and not 0 < scan.img_shape[-1] // 2 - starts[scan.present][0, -1] < scan.samples:
        starts = None  # center_sample cannot point outside the readout
    records = np.concatenate([_noise_records(scan), _imaging_records(scan, starts)])
    records["head"]["scan_counter"] = np.arange(len(records))
    with writing(path, new=True) as file:
        group = file.create_group("dataset")
        group.create_dataset("xml", data=[_header(scan, starts is not None)], dtype=h5py.string_dtype("ascii"))
        group.create_dataset("data", data=records, maxshape=(None,), chunks=(min(BATCH, len(records)),))
        if scan.mps is not None:
            group[MAPS] = scan.mps


def _records(values: list[np.ndarray], trajs: list[np.ndarray] | None = None) -> np.ndarray:
    records = np.zeros(len(values), acquisition_dtype)
    heads = records["head"]
    heads["version"] = 1
    heads["available_channels"] = heads["active_channels"] = [len(data) for data in values]
    heads["number_of_samples"] = [data.shape[1] for data in values]
    heads["trajectory_dimensions"] = trajs[0].shape[1] if trajs else 0
    for number, data in enumerate(values):
        records["data"][number] = np.ascontiguousarray(data).view(np.float32).ravel()
        records["traj"][number] = trajs[number].ravel() if trajs else np.zeros(0, np.float32)
    return records


def _noise_records(scan: Scan) -> np.ndarray:
    noise = np.zeros((0, 0)) if scan.noise is None else scan.noise
    records = _records([noise[:, start : start + MAX_COUNTER] for start in range(0, noise.shape[1], MAX_COUNTER)])
    records["head"]["flags"] = flag_mask(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    return records


def _imaging_records(scan: Scan, starts: np.ndarray | None) -> np.ndarray:
    frames, readouts = np.nonzero(scan.present)
    values = [scan.ksp[frame, :, readout] for frame, readout in zip(frames, readouts, strict=True)]
    records = _records(values, list(scan.coord[scan.present][..., ::-1]) if starts is None else None)
    heads, counters = records["head"], records["head"]["idx"]
    counters["repetition"] = frames
    if starts is None:
        counters[LINE] = readouts
    else:
        start = starts[scan.present]
        counters[LINE] = start[:, -2]
        counters[PARTITION] = start[:, 0] if len(scan.img_shape) == 3 else 0
        counters["segment"] = repeats(frames, *start.T)  # a line that a frame has twice stays two readouts
        heads["center_sample"] = scan.img_shape[-1] // 2 - start[:, -1]
    first = np.diff(frames, prepend=-1) > 0
    heads["flags"][first] |= flag_mask(ismrmrd.ACQ_FIRST_IN_SLICE, ismrmrd.ACQ_FIRST_IN_REPETITION)
    heads["flags"][np.roll(first, -1)] |= flag_mask(ismrmrd.ACQ_LAST_IN_SLICE, ismrmrd.ACQ_LAST_IN_REPETITION)
    heads["flags"][-1] |= flag_mask(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
    if scan.geometry.affine is not None:
        affine = LPS_TO_RAS @ scan.geometry.affine
        heads["position"] = affine[:3] @ np.append(centre_voxel(scan.geometry.matrix or scan.img_shape), 1)
        for name, column in zip(DIRECTIONS, affine[:3, :3].T, strict=True):
            heads[name] = column / np.linalg.norm(column)
    return records


def _space(shape: tuple[int, ...], voxel_size: tuple[float, ...]) -> xsd.encodingSpaceType:
    sizes = dict(zip("xyz", [*shape[::-1], 1], strict=False))
    lengths = {axis: sizes[axis] * float(step) for axis, step in zip("xyz", voxel_size, strict=True)}
    return xsd.encodingSpaceType(matrixSize=xsd.matrixSizeType(**sizes), fieldOfView_mm=xsd.fieldOfViewMm(**lengths))


def _header(scan: Scan, cartesian: bool) -> bytes:
    geometry = scan.geometry
    voxel_size = geometry.voxel_size or (1.0, 1.0, 1.0)
    partitions, lines = (1, *scan.img_shape)[-3:-1] if cartesian else (1, scan.readouts)
    limits = xsd.encodingLimitsType(
        kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=lines - 1, center=lines // 2),
        kspace_encoding_step_2=xsd.limitType(minimum=0, maximum=partitions - 1, center=partitions // 2),
        repetition=xsd.limitType(minimum=0, maximum=scan.frames - 1, center=0),
    )
    encoding = xsd.encodingType(
        encodedSpace=_space(scan.img_shape, voxel_size),
        reconSpace=_space(geometry.matrix or scan.img_shape, voxel_size),
        encodingLimits=limits,
        trajectory=xsd.trajectoryType.CARTESIAN if cartesian else xsd.trajectoryType.OTHER,
    )
    parameters = xsd.userParametersType(
        userParameterLong=[xsd.userParameterLongType(name=VERSION_PARAMETER, value=FORMAT_VERSION)]
    )
    if geometry.frame_time:
        time = xsd.userParameterDoubleType(name=FRAME_TIME_PARAMETER, value=float(geometry.frame_time))
        parameters.userParameterDouble.append(time)
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(receiverChannels=scan.coils),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=PROTON_HZ),
        encoding=[encoding],
        userParameters=parameters,
    )
    return xsd.ToXML(header).encode()
