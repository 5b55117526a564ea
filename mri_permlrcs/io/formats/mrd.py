"""ISMRMRD raw data. The `ismrmrd` package defines the records, and h5py moves them in bulk."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from numpy.lib.recfunctions import require_fields

from ...errors import InputError, require_count
from ..acquisitions import MAX_ACQUISITIONS, AcquisitionSource, Change
from ..datasets import MrdContents, find_mrd_sets
from ..edits import Edit
from ..hdf5_guard import BATCH, REFERENCE_BYTES, heap_addresses, own_dataset, reading, stored_outline, writing
from ..notes import Notes
from ..roles import Role
from ..source import ArrayFile, ReadOptions, check_format_version, parsing, plain
from .mrd_header import MAX_HEADER_BYTES, MrdHeader

SIZE_FIELDS = ("active_channels", "number_of_samples", "trajectory_dimensions")
VERSION_PARAMETER = "mri_permlrcs_format_version"
FRAME_TIME_PARAMETER = "frame_time_s"
MAPS = "mps"


class MrdSource(AcquisitionSource):
    """What the header says, in either form of the format."""

    def __init__(
        self, path: Path, options: ReadOptions, header: MrdHeader, heads: np.ndarray, places: np.ndarray
    ) -> None:
        self.vendor, self.from_pulseq = header.vendor, header.names_pulseq
        self.frame_time = header.parameter(FRAME_TIME_PARAMETER) or None
        if (version := header.parameter(VERSION_PARAMETER)) is not None:
            check_format_version(path, version)
            self.own = True
        super().__init__(path, options, heads, places, header.encodings(), Notes())
        if not self.own and options.traj is None:
            self._assume_data_set(header)

    def _assume_data_set(self, header: MrdHeader) -> None:
        imaging = np.flatnonzero(self.roles == Role.IMAGING)
        contents = MrdContents(
            vendor=self.vendor,
            cartesian=not self.heads["trajectory_dimensions"][imaging].any(),
            repetition_time=header.repetition_time,
            pilot_tone=header.is_on("PilotTone"),
            counters=self.heads["idx"][imaging],
            trajectory=lambda: [points for _, points in self.fetch(imaging[:1])].pop(),
        )
        for known in find_mrd_sets(contents):
            self.notes.facts.append(f"Read like {known.name}: {known.assumed}.")
            for name, least in zip(("discard_pre", "discard_post"), known.discards, strict=True):
                self.heads[name][imaging] = np.maximum(self.heads[name][imaging], least)
            if known.tr_is_frame_time:
                self.frame_time = header.repetition_time
            if known.traj_units and self.options.traj_units == "cycles-per-fov":
                self.options = replace(self.options, traj_units=known.traj_units)
            self.usual_readouts = known.usual_readouts


class MrdHdf5Source(MrdSource):
    suffix = ".h5"

    def __init__(self, arrays: ArrayFile, groups: list[str], options: ReadOptions) -> None:
        path, self._group = arrays.path, _choose_group(arrays.path, groups, options.variable)
        with reading(path) as file:
            if f"{self._group}/xml" not in file:
                raise InputError(f"{path} has acquisitions but no ISMRMRD header ({plain(self._group)}/xml)")
            heads, self._damaged, self._heaps = _read_heads(path, self._records(file))
        with parsing(path, "HDF5"):
            header = MrdHeader(path, arrays.read_text(f"{self._group}/xml", MAX_HEADER_BYTES))
        super().__init__(path, options, header, heads, np.arange(len(heads)))
        self._maps_file = arrays if self.own and f"{self._group}/{MAPS}" in arrays.shapes else None

    def fetch(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        with reading(self.path, self._heaps[self.places[which]]) as file:
            if len(damaged := np.intersect1d(self.places[which], self._damaged)):
                raise ValueError(f"acquisition {damaged[0]} does not hold the samples that its header states")
            for _, records in self._batches(self._records(file), which):
                sizes = np.column_stack([records["head"][name] for name in SIZE_FIELDS]).tolist()
                for (data, traj), (coils, samples, components) in zip(
                    records[["data", "traj"]].tolist(), sizes, strict=True
                ):
                    yield data.view(np.complex64).reshape(coils, samples), traj.reshape(samples, components).T

    def stored_maps(self) -> np.ndarray | None:
        return self._maps_file and self._maps_file.read(f"{self._group}/{MAPS}")  # type: ignore[return-value]

    def write_edited(self, target: Path, edits: Sequence[Edit]) -> None:
        """Every header and discarded sample stays where it is."""
        shutil.copyfile(self.path, target)
        with writing(target, new=False) as file:
            records = self._records(file)
            for which, changes in self.edited(edits):
                self._overwrite(records, which, changes)

    def _overwrite(self, records: h5py.Dataset, which: np.ndarray, changes: Iterator[Change]) -> None:
        for batch, stored in self._batches(records, which):
            for data, traj, samples in zip(
                stored["data"], stored["traj"], stored["head"]["number_of_samples"], strict=True
            ):
                next(changes).apply(data.view(np.complex64).reshape(-1, samples), traj.reshape(samples, -1))
            records[self.places[batch]] = stored

    def _batches(self, records: h5py.Dataset, which: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(which), BATCH):
            batch = which[start : start + BATCH]
            yield batch, records[self.places[batch]]

    def _records(self, file: h5py.File) -> h5py.Dataset:
        return own_dataset(file, f"{self._group}/data")


def _choose_group(path: Path, groups: list[str], wanted: str | None) -> str:
    if wanted in groups or (wanted is None and len(groups) == 1):
        return wanted or groups[0]
    raise InputError(f"{path} holds the ISMRMRD datasets {plain(', '.join(groups), 300)}; choose one with --variable")


def _read_heads(path: Path, records: h5py.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The acquisitions' headers, the indices of those whose samples do not match them, and where the samples lie."""
    require_count("the number of acquisitions", len(records) or 1, MAX_ACQUISITIONS, "the limit")
    if len(records) * REFERENCE_BYTES > path.stat().st_size:
        raise ValueError(f"it is too short for {len(records)} acquisitions")
    if not _has_standard_type(records):
        raise ValueError("its acquisitions are not laid out as in ISMRMRD 1")
    outline = stored_outline(path, records)
    heads = require_fields(outline["head"], acquisition_header_dtype)
    coils, samples, components = (heads[name].astype(np.int64) for name in SIZE_FIELDS)
    damaged = np.flatnonzero((outline["data"] != 2 * coils * samples) | (outline["traj"] != components * samples))
    return heads, damaged, heap_addresses(outline, ("data", "traj"))


def _has_standard_type(records: h5py.Dataset) -> bool:
    """NumPy's view of the type hides damage that crashes the library, so it must translate back to the same."""
    stored, standard = records.id.get_type().copy(), h5py.h5t.py_create(records.dtype, logical=True)
    stored.pack()
    standard.pack()
    return stored == standard and all(h5py.check_vlen_dtype(records.dtype[name]) == "<f4" for name in ("data", "traj"))
