"""Siemens raw data, through twixtools. The last measurement is the scan, and earlier ones give only their noise."""

import ctypes
import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, BinaryIO, Self

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from ...errors import InputError, require_count
from ..acquisitions import MAX_ACQUISITIONS, AcquisitionSource, Correction
from ..counters import LINE, PARTITION
from ..epi import Ramps, apply_phase, ghost_phase
from ..flags import flag_mask, has_flag, is_calibration, is_calibration_only, kept_count
from ..notes import Notes
from ..readouts import common_size
from ..reference import SIEMENS_CENTRES
from ..roles import NOT_IMAGING
from ..source import Part, ReadOptions, parsing
from ..spaces import DIRECTIONS, Encoding

try:
    from twixtools import geometry, hdr_def, helpers, mdh_def, recon_helpers, twixprot
    from twixtools.mdb import Mdb_base
except ImportError as error:
    raise InputError("Siemens raw files need twixtools: install mri-permlrcs with its extra [twix]") from error

USUAL_OVERSAMPLING = 2
PADDING_BYTES = 512  # measurements end on a multiple of it
HEADER_BYTES = 128  # of a block, at the least
FLAGS = {
    "NOISEADJSCAN": ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    "PATREFSCAN": ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
    "PATREFANDIMASCAN": ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING,
    "REFLECT": ismrmrd.ACQ_IS_REVERSE,
    "PHASCOR": ismrmrd.ACQ_IS_PHASECORR_DATA,
    "HPFEEDBACK": ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    "RTFEEDBACK": ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    "REFPHASESTABSCAN": ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
    "PHASESTABSCAN": ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    "RETRO_DUMMYSCAN": ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    "noname60": ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
}
COUNTERS = {
    "Lin": LINE,
    "Par": PARTITION,
    "Ave": "average",
    "Sli": "slice",
    "Eco": "contrast",
    "Phs": "phase",
    "Rep": "repetition",
    "Set": "set",
    "Seg": "segment",
}
USER_COUNTERS = ("Ida", "Idb", "Idc", "Idd", "Ide")
TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
CALIBRATION_MODES = {  # by sPat.ucRefScanMode; 256 and 512 are the EPI and the TSE reference scan
    2: "embedded",
    **dict.fromkeys((4, 8, 256, 512), "separate"),
    **dict.fromkeys((16, 32, 64), "interleaved"),
}


class TwixSource(AcquisitionSource):
    suffix = ".dat"
    vendor = "siemens"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        # twixtools prints its warnings, and its own loop over the blocks never ends on some damaged files.
        with parsing(path, "Siemens twix"), open(path, "rb") as file, redirect_stdout(io.StringIO()):
            self._multi_raid = bool(helpers.idea_version_check(file)[0])
            spans = _measurements(file, path.stat().st_size, self._multi_raid)
            blocks, places, dwells, earlier = bytearray(), [], [], 0
            for start, stop in spans:
                file.seek(start)
                protocol = twixprot.parse_twix_hdr(file)
                dwell = protocol["MeasYaps"].get("sRXSPEC", {}).get("alDwellTime", [0])[0] / 1000
                self.unfinished = True
                for position, block in _blocks(file, start, stop, self._multi_raid):
                    if block.is_flag_set("ACQEND"):
                        self.unfinished = False
                    elif (start, stop) == spans[-1] or block.is_flag_set("NOISEADJSCAN"):
                        blocks += bytes(block.mdh)
                        places.append(position)
                        dwells.append(dwell)
                        require_count("the number of acquisitions", len(places), MAX_ACQUISITIONS, "the limit")
                    else:
                        earlier += 1
            heads = _heads(np.frombuffer(blocks, np.dtype(type(Mdb_base(self._multi_raid).mdh))), dwells)
            encoding = _encoding(protocol, _centres(heads))
            self.from_pulseq = "pulseq" in str(protocol["MeasYaps"].get("tSequenceFileName", "")).lower()
            positions = recon_helpers.calc_regrid_traj(protocol)
        self._ramps = None if positions is None else Ramps(np.asarray(positions, float))
        super().__init__(path, options, heads, np.array(places, np.int64), [encoding], Notes())
        if earlier:
            self.notes.facts.append(f"Left out the earlier measurements of the file: {earlier} acquisitions.")

    def fetch(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """twixtools would parse every header again. Since software VD a block has one, and each channel a short one."""
        before_block = ctypes.sizeof(mdh_def.Scan_header) * self._multi_raid
        before_channel = ctypes.sizeof(mdh_def.Channel_header if self._multi_raid else mdh_def.VB17_header) // 8
        heads = self.heads[which]
        facts = (self.places[which], heads["active_channels"], heads["number_of_samples"], heads["user_int"][:, 0])
        with parsing(self.path, "Siemens twix"), open(self.path, "rb") as file:
            for place, coils, samples, negated in np.column_stack(facts).tolist():
                file.seek(place + before_block)
                block = np.frombuffer(file.read(8 * coils * (before_channel + samples)), "<c8")
                data = block.reshape(coils, before_channel + samples)[:, before_channel:]
                yield -data if negated else data, np.zeros((0, samples))

    def correction(self, heads: np.ndarray, part: Part, notes: Notes) -> Correction:
        """Echo-planar lines are regridded, and the backward ones matched to the forward by the navigators."""
        if heads["trajectory_dimensions"].any():  # from a sequence, which has the ramps in it
            return super().correction(heads, part, notes)
        with parsing(self.path, "Siemens twix"):
            matrix, phases = self._regridding(heads), dict(self._ghost_phases(part, heads))
        if matrix is not None:
            notes.facts.append("The lines were regridded from their ramp sampling.")
        if phases:
            notes.facts.append("The backward lines were matched to the forward ones by the phase-correction lines.")

        def correct(number: int, line: np.ndarray) -> np.ndarray:
            line = line if matrix is None else line @ matrix
            return apply_phase(line, phases[number]) if number in phases else line

        return correct

    def _reference_source(self, which: np.ndarray, *, shared: bool) -> Self:
        source = super()._reference_source(which, shared=shared)
        if not has_flag(self.heads[which], ismrmrd.ACQ_IS_REVERSE).any():
            source._ramps = None  # the gradient-echo reference of an echo-planar scan has none
        return source

    def _regridding(self, heads: np.ndarray) -> np.ndarray | None:
        if self._ramps is None or self.options.traj is not None or kept_count(heads)[0] != len(self._ramps.positions):
            return None
        recentring = self._ramps.recentring(float(heads["user_float"][0, 0]))
        return recentring[:, None] * self._ramps.regridding(self.encodings[0].encoded_fov[2])

    def _ghost_phases(self, part: Part, imaging: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For each backward line, the phase from the navigators of its repetition, or else from all of them."""
        which = np.flatnonzero(self.in_slice(part) & has_flag(self.heads, ismrmrd.ACQ_IS_PHASECORR_DATA))
        alike = is_calibration_only(self.heads[which]) == is_calibration_only(imaging).all()
        which = which[alike] if alike.any() else which  # a reference scan may have navigators of its own
        heads = self.heads[which]
        backward = has_flag(heads, ismrmrd.ACQ_IS_REVERSE)
        lines, shape = list(self.kept_samples(which)), common_size(imaging)
        if backward.all() or not backward.any() or any(line.shape != shape for line in lines):
            return
        matrix = self._regridding(heads)
        navigators = np.array(lines) if matrix is None else np.array(lines) @ matrix
        repetitions = np.where(has_flag(imaging, ismrmrd.ACQ_IS_REVERSE), imaging["idx"]["repetition"].astype(int), -1)
        for repetition in np.unique(repetitions[repetitions >= 0]):
            own = heads["idx"]["repetition"] == repetition
            own |= len(set(backward[own])) < 2
            phase = ghost_phase(navigators[own & ~backward].mean(axis=0), navigators[own & backward].mean(axis=0))
            yield from ((int(number), phase) for number in np.flatnonzero(repetitions == repetition))


def _measurements(file: BinaryIO, length: int, multi_raid: bool) -> list[tuple[int, int]]:
    """Where each measurement starts and stops."""
    if not multi_raid:
        return [(0, length)]
    table = np.fromfile(file, hdr_def.MultiRaidFileHeader, 1)[0]
    entries = table["entry"][: table["hdr"]["count_"]]
    spans = [
        (int(entry["off_"]), int(entry["off_"]) + int(entry["len_"]) if entry["len_"] else length) for entry in entries
    ]
    if spans[-1][1] > length:
        raise ValueError(f"it has {length} of {spans[-1][1]} bytes")
    return spans


def _blocks(file: io.BufferedReader, start: int, stop: int, multi_raid: bool) -> Iterator[tuple[int, Any]]:
    """The position and header of each block of a measurement that holds samples, and of its end mark if it has one."""
    file.seek(start)
    position = start + int.from_bytes(file.read(4), "little")
    while position + HEADER_BYTES <= stop:
        block = Mdb_base(multi_raid)  # the header alone; Mdb would read as much as a damaged one states
        file.seek(position)
        file.readinto(block.mdh)
        if block.is_flag_set("ACQEND"):
            yield position, block
            return
        if stop - position < PADDING_BYTES and not any(bytes(block.mdh)):
            return
        if block.is_flag_set("SYNCDATA"):
            size = int(block.dma_len)
        else:  # dma_len would overflow
            size = int(block.block_len) * block.mdh.UsedChannels
            size += ctypes.sizeof(block.mdh) * bool(size and multi_raid)
        if size < HEADER_BYTES or size > stop - position:
            raise ValueError(f"the block at byte {position} is {'empty' if size < HEADER_BYTES else 'incomplete'}")
        if not block.is_flag_set("SYNCDATA"):
            yield position, block
        position += size
    file.seek(position)
    if position > stop or any(file.read(stop - position)):
        raise ValueError("its last block is incomplete")


def _heads(mdhs: np.ndarray, dwells: list[float]) -> np.ndarray:
    heads = np.zeros(len(mdhs), acquisition_header_dtype)
    for name, flag in FLAGS.items():
        heads["flags"][_has_bit(mdhs, name)] |= np.uint64(flag_mask(flag))
    heads["number_of_samples"], heads["active_channels"] = mdhs["SamplesInScan"], mdhs["UsedChannels"]
    heads["center_sample"], heads["sample_time_us"] = mdhs["CenterCol"], dwells
    heads["discard_pre"], heads["discard_post"] = mdhs["CutOff"]["Pre"], mdhs["CutOff"]["Post"]
    heads["acquisition_time_stamp"], heads["physiology_time_stamp"][:, 0] = mdhs["TimeStamp"], mdhs["PMUTimeStamp"]
    heads["user_float"][:, 0], heads["user_int"][:, 0] = mdhs["ReadOutOffcentre"], _has_bit(mdhs, "SIGNREV")
    counters, place = mdhs["Counter"], mdhs["SliceData"]["SlicePos"]
    for theirs, ours in COUNTERS.items():
        heads["idx"][ours] = counters[theirs]
    heads["idx"]["user"][:, : len(USER_COUNTERS)] = np.column_stack([counters[name] for name in USER_COUNTERS])
    heads["idx"]["user"][:, SIEMENS_CENTRES] = np.column_stack([mdhs["CenterPar"], mdhs["CenterLin"]])
    heads["position"] = np.column_stack([place[name] for name in ("Sag", "Cor", "Tra")])
    quaternions, which = np.unique(mdhs["SliceData"]["Quaternion"], axis=0, return_inverse=True)
    rotations = np.array([geometry.quat_to_rotmat(*item) for item in quaternions]).reshape(-1, 3, 3)[which.ravel()]
    for name, column in zip(DIRECTIONS, (1, 0, 2), strict=True):  # their columns are phase, read and normal
        heads[name] = rotations[:, :, column]
    return heads


def _has_bit(mdhs: np.ndarray, name: str) -> np.ndarray:
    return np.asarray(mdhs["EvalInfoMask"] & np.uint64(1 << mdh_def.mask_dict[name]) != 0)


def _centres(heads: np.ndarray) -> tuple[int, int]:
    """The centre partition and line of the last imaging line, or else of the first calibration line."""
    imaging = heads[~has_flag(heads, *NOT_IMAGING) & ~is_calibration_only(heads)]
    stated = np.concatenate([imaging[-1:], heads[is_calibration(heads)][:1]])["idx"]["user"][:, SIEMENS_CENTRES]
    return (int(stated[0, 0]), int(stated[0, 1])) if len(stated) else (0, 0)


def _encoding(protocol: dict[str, Any], centres: tuple[int, int]) -> Encoding:
    settings = protocol["MeasYaps"]
    kspace, slab = settings["sKSpace"], settings["sSliceArray"]["asSlice"][0]
    volume, columns = kspace["ucDimension"] == 4, int(kspace["lBaseResolution"])
    fov = (float(slab["dThickness"]), float(slab["dPhaseFOV"]), float(slab["dReadoutFOV"]))
    extra = [protocol["Meas"].get(name) or 0 for name in ("dSliceOversamplingForDialog", "dPhaseOversamplingForDialog")]
    extra = [
        kspace.get(f"d{axis}OversamplingForDialog", other)
        for axis, other in zip(("Slice", "Phase"), extra, strict=True)
    ]
    oversampling = float(protocol["Meas"].get("flReadoutOSFactor") or USUAL_OVERSAMPLING)
    widening = (1 + float(extra[0]) * volume, 1 + float(extra[1]), oversampling)
    encoded = (
        int(kspace["lPartitions"]) if volume else 1,
        int(kspace["lPhaseEncodingLines"]),
        round(oversampling * columns),
    )
    recon = (int(kspace["lImagesPerSlab"]) if volume else 1, round(columns * fov[1] / fov[2]), columns)
    if min(*encoded, *recon, *fov, *widening) <= 0 or not np.isfinite([*fov, *widening]).all():
        raise ValueError("its protocol states no matrix or field of view")
    return Encoding(
        encoded=encoded,
        recon=recon,
        encoded_fov=tuple(length * factor for length, factor in zip(fov, widening, strict=True)),
        recon_fov=fov,
        centres=centres,
        last_steps=(0, 0),
        trajectory=TRAJECTORIES.get(kspace.get("ucTrajectory", 1), "other"),
        calibration_mode=CALIBRATION_MODES.get(settings.get("sPat", {}).get("ucRefScanMode"), ""),
    )
