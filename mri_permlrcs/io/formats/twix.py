"""Siemens raw data, through twixtools. The last measurement is the scan, and earlier ones give only their noise."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, BinaryIO, Self

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from ...errors import InputError, require_count
from ..acquisitions import MAX_ACQUISITIONS, AcquisitionSource, Readouts
from ..counters import LINE, PARTITION
from ..epi import Ramps, apply_phase, ghost_phase
from ..flags import flag_mask, has_flag, is_calibration_only, kept
from ..reference import SIEMENS_CENTRES
from ..source import Part, ReadOptions, parsing
from ..spaces import DIRECTIONS, Encoding

try:
    from twixtools import geometry, hdr_def, helpers, mdh_def, recon_helpers, twixprot
    from twixtools.mdb import Mdb, Mdb_base
except ImportError as error:
    raise InputError("Siemens raw files need twixtools: install mri-permlrcs with its extra [twix]") from error

OVERSAMPLING = 2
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
            heads, places, centres = [], [], None
            for start, stop in spans:
                file.seek(start)
                protocol = twixprot.parse_twix_hdr(file)
                dwell = protocol["MeasYaps"].get("sRXSPEC", {}).get("alDwellTime", [0])[0] / 1000
                for position, block in _blocks(file, start, stop, self._multi_raid):
                    if (start, stop) == spans[-1] or block.is_flag_set("NOISEADJSCAN"):
                        heads.append(_head(block.mdh, dwell))
                        places.append(position)
                        if block.is_image_scan() or (centres is None and block.is_flag_set("PATREFSCAN")):
                            centres = (block.mdh.CenterPar, block.mdh.CenterLin)
                        require_count("the number of acquisitions", len(heads), MAX_ACQUISITIONS, "the limit")
            encoding = _encoding(protocol, centres or (0, 0))
            positions = recon_helpers.calc_regrid_traj(protocol)
        self._ramps = None if positions is None else Ramps(np.asarray(positions, float))
        super().__init__(path, options, np.array(heads, acquisition_header_dtype), np.array(places), [encoding])

    def fetch(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        with parsing(self.path, "Siemens twix"), open(self.path, "rb") as file:
            for place in self.places[which]:
                file.seek(place)
                block = Mdb(file, self._multi_raid)
                data = -block.data if block.is_flag_set("SIGNREV") else block.data
                yield data, np.zeros((0, data.shape[1]))

    def readouts(self, part: Part) -> Readouts:
        """Echo-planar lines are regridded, and the backward ones matched to the forward by the navigators."""
        readouts = super().readouts(part)
        heads = self.heads[readouts.which]
        with parsing(self.path, "Siemens twix"):
            layers, slots = self._regridded(readouts.layers, heads), readouts.slots
            for number, phase in self._ghost_phases(part, heads, (layers.shape[2], layers.shape[4])):
                line = layers[slots.layer[number], slots.frame[number], :, slots.readout[number]]
                line[...] = apply_phase(line, phase)
        return readouts._replace(layers=layers)

    def _reference_source(self, which: np.ndarray, *, shared: bool) -> Self:
        source = super()._reference_source(which, shared=shared)
        if not has_flag(self.heads[which], ismrmrd.ACQ_IS_REVERSE).any():
            source._ramps = None  # the gradient-echo reference of an echo-planar scan has none
        return source

    def _regridded(self, values: np.ndarray, heads: np.ndarray) -> np.ndarray:
        if self._ramps is None or self.options.traj is not None or values.shape[-1] != len(self._ramps.positions):
            return values
        recentring = self._ramps.recentring(float(heads["user_float"][0, 0]))
        matrix = recentring[:, None] * self._ramps.regridding(self.encodings[0].encoded_fov[2])
        return values @ matrix

    def _ghost_phases(
        self, part: Part, imaging: np.ndarray, shape: tuple[int, ...]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """For each backward line, the phase from the navigators of its repetition, or else from all of them."""
        which = np.flatnonzero(self.in_slice(part) & has_flag(self.heads, ismrmrd.ACQ_IS_PHASECORR_DATA))
        alike = is_calibration_only(self.heads[which]) == is_calibration_only(imaging).all()
        which = which[alike] if alike.any() else which  # a reference scan may have navigators of its own
        heads = self.heads[which]
        backward = has_flag(heads, ismrmrd.ACQ_IS_REVERSE)
        lines = [data[:, span] for (data, _), span in zip(self.fetch(which), kept(heads), strict=True)]
        if backward.all() or not backward.any() or any(line.shape != shape for line in lines):
            return
        navigators = self._regridded(np.array(lines), heads)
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
    """The position and header of each block of a measurement that holds samples."""
    file.seek(start)
    position = start + int.from_bytes(file.read(4), "little")
    while position + HEADER_BYTES <= stop:
        block = Mdb_base(multi_raid)  # the header alone; Mdb would read as much as a damaged one states
        file.seek(position)
        file.readinto(block.mdh)
        if block.is_flag_set("ACQEND"):
            return
        if block.dma_len < HEADER_BYTES or not (block.is_flag_set("SYNCDATA") or block.mdh.UsedChannels):
            raise ValueError(f"the block at byte {position} is empty")
        if not block.is_flag_set("SYNCDATA"):
            if int(block.block_len) * block.mdh.UsedChannels > stop - position:
                break
            yield position, block
        position += int(block.dma_len)
    raise ValueError("the measurement has no end mark")


def _head(mdh: Any, dwell: float) -> np.ndarray:
    head = np.zeros((), acquisition_header_dtype)
    head["flags"] = flag_mask(*{flag for name, flag in FLAGS.items() if mdh_def.is_flag_set(mdh, name)})
    head["number_of_samples"], head["active_channels"] = mdh.SamplesInScan, mdh.UsedChannels
    head["center_sample"], head["sample_time_us"] = mdh.CenterCol, dwell
    head["discard_pre"], head["discard_post"] = mdh.CutOff.Pre, mdh.CutOff.Post
    head["acquisition_time_stamp"], head["physiology_time_stamp"] = mdh.TimeStamp, mdh.PMUTimeStamp
    head["user_float"] = mdh.ReadOutOffcentre
    counters, place = mdh.Counter, mdh.SliceData.SlicePos
    for theirs, ours in COUNTERS.items():
        head["idx"][ours] = getattr(counters, theirs)
    head["idx"]["user"][list(SIEMENS_CENTRES)] = mdh.CenterPar, mdh.CenterLin
    head["position"] = place.Sag, place.Cor, place.Tra
    phase, read, normal = geometry.quat_to_rotmat(*mdh.SliceData.Quaternion).T
    for name, direction in zip(DIRECTIONS, (read, phase, normal), strict=True):
        head[name] = direction
    return head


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
    widening = (1 + float(extra[0]) * volume, 1 + float(extra[1]), OVERSAMPLING)
    encoded = (int(kspace["lPartitions"]) if volume else 1, int(kspace["lPhaseEncodingLines"]), OVERSAMPLING * columns)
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
