"""Write a scan as a new ISMRMRD file."""

from pathlib import Path

import h5py
import ismrmrd
import numpy as np
from ismrmrd import xsd
from ismrmrd.hdf5 import acquisition_dtype

from ...errors import require_count
from ...scan import Geometry, Scan
from ..counters import LINE, PARTITION, group, repeats
from ..flags import flag_mask, is_calibration, is_calibration_only
from ..grid import line_starts
from ..hdf5_guard import BATCH, writing
from ..source import scan_version
from ..spaces import DIRECTIONS, LPS_TO_RAS, centre_voxel
from .mrd import FRAME_TIME_PARAMETER, MAPS, VERSION_PARAMETER

MAX_COUNTER = 2**16 - 1
CALIBRATION = flag_mask(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
PROTON_HZ = 63_500_000  # the schema demands a frequency, and a scan has none; this is 1.5 T


def write_scan(path: Path, scan: Scan, headers: np.ndarray | None = None) -> None:
    """Lines are written with counters, and any other readouts with a trajectory in cycles per field of view.

    `headers` (frames, readouts) are those of the file that the scan came from.
    """
    starts = _starts(scan)
    encodings = [_encoding(scan, starts is not None)]
    pieces = [_noise_records(scan), _imaging_records(scan, starts)]
    if headers is not None:
        _carry_over(headers, pieces[1]["head"], scan, encodings[0])
    if scan.reference is not None:
        pieces.insert(1, _reference_records(scan, scan.reference, encodings))
    records = np.concatenate(pieces)
    records["head"]["scan_counter"] = np.arange(len(records))
    with writing(path, new=True) as file:
        group = file.create_group("dataset")
        group.create_dataset("xml", data=[_header(scan, encodings)], dtype=h5py.string_dtype("ascii"))
        group.create_dataset("data", data=records, maxshape=(None,), chunks=(min(BATCH, len(records)),))
        if scan.mps is not None:
            group[MAPS] = scan.mps


def _starts(scan: Scan) -> np.ndarray | None:
    """As `line_starts`, if counters can describe the readouts."""
    for name in ("frames", "readouts", "samples"):
        require_count(f"the number of {name}", getattr(scan, name), MAX_COUNTER, "the most that ISMRMRD holds")
    starts = line_starts(scan)
    if starts is not None and not 0 < scan.img_shape[-1] // 2 - starts[scan.present][0, -1] < scan.samples:
        return None  # center_sample cannot point outside the readout
    return starts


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
    _place(heads, scan)
    return records


def _carry_over(headers: np.ndarray, heads: np.ndarray, scan: Scan, encoding: xsd.encodingType) -> None:
    """What other programs need and a scan does not hold: which lines calibrate, and which frames are cardiac phases."""
    old, frames = headers[scan.present], heads["idx"]["repetition"].copy()
    heads["flags"] |= old["flags"] & np.uint64(CALIBRATION)
    if is_calibration(old).any():
        imaging = scan.present & ~is_calibration_only(headers)
        encoding.parallelImaging = xsd.parallelImagingType(
            accelerationFactor=_acceleration(scan, imaging if imaging.any() else scan.present),
            calibrationMode=xsd.calibrationModeType.EMBEDDED,
        )
    phase, repetition = group(old["idx"]["phase"]), group(old["idx"]["repetition"])
    if phase.any() and np.array_equal(group(repetition, phase), frames):
        heads["idx"]["phase"], heads["idx"]["repetition"] = phase, repetition
        limits = encoding.encodingLimits
        limits.phase = xsd.limitType(minimum=0, maximum=int(phase.max()), center=0)
        limits.repetition = xsd.limitType(minimum=0, maximum=int(repetition.max()), center=0)


def _reference_records(scan: Scan, reference: Scan, encodings: list[xsd.encodingType]) -> np.ndarray:
    """Central lines of the scan's grid share its encoding, where other programs look. Any others add one."""
    sizes = np.divide(scan.img_shape, reference.img_shape)[::-1]
    voxel_size = np.multiply(scan.geometry.voxel_size or 1.0, [*sizes, 1][:3])
    reference, starts = reference.replace(geometry=Geometry(voxel_size=tuple(voxel_size))), _starts(reference)
    records = _imaging_records(reference, starts)
    heads = records["head"]
    heads["flags"] = flag_mask(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    _place(heads, scan)
    steps = reference.coord[reference.present][:, 0, :-1]
    central = ((steps.min(axis=0) <= 0) & (steps.max(axis=0) >= 0)).all()
    cartesian = starts is not None and encodings[0].trajectory == xsd.trajectoryType.CARTESIAN
    if not (cartesian and central and reference.img_shape == scan.img_shape):
        heads["encoding_space_ref"] = len(encodings)
        encodings.append(_encoding(reference, starts is not None))
    for encoding, item in zip(encodings, (scan, reference), strict=False):
        encoding.parallelImaging = xsd.parallelImagingType(
            accelerationFactor=_acceleration(item, item.present), calibrationMode=xsd.calibrationModeType.SEPARATE
        )
    return records


def _acceleration(scan: Scan, lines: np.ndarray) -> xsd.accelerationFactorType:
    """The regular spacing of the first frame's `lines`, or 1."""
    spacing = np.ones(2, int)
    if (starts := line_starts(scan)) is not None:
        frame = lines.any(axis=1).argmax()
        steps = starts[frame, lines[frame], :-1]
        spacing[-steps.shape[1] :] = np.maximum(np.gcd.reduce(steps - steps[0]), 1)
    return xsd.accelerationFactorType(kspace_encoding_step_1=int(spacing[1]), kspace_encoding_step_2=int(spacing[0]))


def _place(heads: np.ndarray, scan: Scan) -> None:
    """A scan with no affine lies as its NIfTI image would: along R, A and S, around the origin."""
    affine = LPS_TO_RAS
    if scan.geometry.affine is not None:
        affine = LPS_TO_RAS @ scan.geometry.affine
        heads["position"] = affine[:3] @ np.append(centre_voxel(scan.geometry.matrix or scan.img_shape), 1)
    for name, column in zip(DIRECTIONS, affine[:3, :3].T, strict=True):
        heads[name] = column / np.linalg.norm(column)


def _space(shape: tuple[int, ...], voxel_size: tuple[float, ...]) -> xsd.encodingSpaceType:
    sizes = dict(zip("xyz", [*shape[::-1], 1], strict=False))
    lengths = {axis: sizes[axis] * float(step) for axis, step in zip("xyz", voxel_size, strict=True)}
    return xsd.encodingSpaceType(matrixSize=xsd.matrixSizeType(**sizes), fieldOfView_mm=xsd.fieldOfViewMm(**lengths))


def _encoding(scan: Scan, cartesian: bool) -> xsd.encodingType:
    geometry = scan.geometry
    voxel_size = geometry.voxel_size or (1.0, 1.0, 1.0)
    partitions, lines = (1, *scan.img_shape)[-3:-1] if cartesian else (1, scan.readouts)
    limits = xsd.encodingLimitsType(
        kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=lines - 1, center=lines // 2),
        kspace_encoding_step_2=xsd.limitType(minimum=0, maximum=partitions - 1, center=partitions // 2),
        repetition=xsd.limitType(minimum=0, maximum=scan.frames - 1, center=0),
    )
    return xsd.encodingType(
        encodedSpace=_space(scan.img_shape, voxel_size),
        reconSpace=_space(geometry.matrix or scan.img_shape, voxel_size),
        encodingLimits=limits,
        trajectory=xsd.trajectoryType.CARTESIAN if cartesian else xsd.trajectoryType.OTHER,
    )


def _header(scan: Scan, encodings: list[xsd.encodingType]) -> bytes:
    geometry = scan.geometry
    parameters = xsd.userParametersType(
        userParameterLong=[xsd.userParameterLongType(name=VERSION_PARAMETER, value=scan_version(scan))]
    )
    if geometry.frame_time:
        time = xsd.userParameterDoubleType(name=FRAME_TIME_PARAMETER, value=float(geometry.frame_time))
        parameters.userParameterDouble.append(time)
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(receiverChannels=scan.coils),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=PROTON_HZ),
        encoding=encodings,
        userParameters=parameters,
    )
    return xsd.ToXML(header).encode()
