"""ISMRMRD raw data. The `ismrmrd` package defines the records, and h5py moves them in bulk."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from numpy.lib.recfunctions import require_fields

from ...errors import InputError, require_count
from ..acquisitions import MAX_ACQUISITIONS, AcquisitionSource
from ..flags import kept
from ..hdf5_guard import BATCH, REFERENCE_BYTES, heap_addresses, own_dataset, reading, stored_outline, writing
from ..source import ArrayFile, Moves, ReadOptions, check_format_version, check_size, move_samples, plain
from ..spaces import Encoding

SIZE_FIELDS = ("active_channels", "number_of_samples", "trajectory_dimensions")
MAX_HEADER_BYTES = 2**26
MAX_MATRIX = 2**16
VERSION_PARAMETER = "mri_permlrcs_format_version"
FRAME_TIME_PARAMETER = "frame_time_s"
MAPS = "mps"


class MrdSource(AcquisitionSource):
    suffix = ".h5"

    def __init__(self, arrays: ArrayFile, groups: list[str], options: ReadOptions) -> None:
        path, self._group = arrays.path, _choose_group(arrays.path, groups, options.variable)
        with reading(path) as file:
            header = _read_header(path, file, self._group)
            heads, self._damaged, self._heaps = _read_heads(path, self._records(file))
        encodings = [_parse_encoding(path, element) for element in header.iterfind("{*}encoding")]
        self.vendor = header.findtext("{*}acquisitionSystemInformation/{*}systemVendor", "").strip().lower()
        super().__init__(path, options, heads, np.arange(len(heads)), encodings)
        stated = {item.findtext("{*}name"): item for item in header.iterfind("{*}userParameters/*")}
        if FRAME_TIME_PARAMETER in stated:
            self.frame_time = _number(path, stated[FRAME_TIME_PARAMETER], "value") or None
        self._maps_file = None
        if VERSION_PARAMETER in stated:
            check_format_version(path, _number(path, stated[VERSION_PARAMETER], "value"))
            self._maps_file = arrays if f"{self._group}/{MAPS}" in arrays.shapes else None

    def fetch(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        with reading(self.path, self._heaps[self.places[which]]) as file:
            if len(damaged := np.intersect1d(self.places[which], self._damaged)):
                raise ValueError(f"acquisition {damaged[0]} does not hold the samples that its header states")
            for batch, records in self._batches(self._records(file), which):
                sizes = np.column_stack([self.heads[name][batch] for name in SIZE_FIELDS]).tolist()
                for (data, traj), (coils, samples, components) in zip(
                    records[["data", "traj"]].tolist(), sizes, strict=True
                ):
                    yield data.view(np.complex64).reshape(coils, samples), traj.reshape(samples, components).T

    def stored_maps(self) -> np.ndarray | None:
        return self._maps_file and self._maps_file.read(f"{self._group}/{MAPS}")  # type: ignore[return-value]

    def write_reordered(self, target: Path, moves: Moves) -> None:
        """The samples move, and every header, trajectory and discarded sample stays where it is."""
        shutil.copyfile(self.path, target)
        with writing(target, new=False) as file:
            records = self._records(file)
            for part, origin in moves:
                readouts = self.readouts(part)
                slots, mean = readouts.slots, readouts.mean()
                for layer, ksp in enumerate(readouts.layers):
                    # The mean stands in where a readout has fewer averages than the place that it moves to.
                    filled = np.where((slots.averages() > layer)[:, None, :, None], ksp, mean)
                    members = slots.layer == layer
                    moved = move_samples(filled, origin)[slots.frame[members], :, slots.readout[members]]
                    self._overwrite(records, readouts.which[members], iter(moved))

    def _overwrite(self, records: h5py.Dataset, which: np.ndarray, values: Iterator[np.ndarray]) -> None:
        for batch, stored in self._batches(records, which):
            heads = self.heads[batch]
            for data, coils, span in zip(stored["data"], heads["active_channels"], kept(heads), strict=True):
                data.view(np.complex64).reshape(coils, -1)[:, span] = next(values)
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


def _read_header(path: Path, file: h5py.File, group: str) -> ElementTree.Element:
    """Only the few fields that are needed are looked at, so a header that strays from the schema still serves."""
    if f"{group}/xml" not in file:
        raise InputError(f"{path} has acquisitions but no ISMRMRD header ({plain(group)}/xml)")
    dataset = own_dataset(file, f"{group}/xml")
    check_size(f"the header of {path}", (*dataset.shape, dataset.dtype.itemsize), MAX_HEADER_BYTES)
    if h5py.check_string_dtype(dataset.dtype) is None:
        raise ValueError("its header is not text")
    if dataset.dtype.hasobject and stored_outline(path, dataset)["length"].sum() > path.stat().st_size:
        raise ValueError("its header is longer than the file")
    text = bytes(np.ravel(dataset[()])[0]).strip(b"\0 \t\r\n")
    if b"<!ENTITY" in text:
        raise InputError(f"the header of {path} defines XML entities, which ISMRMRD does not use")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError:
        return ElementTree.fromstring(text.decode("latin-1"))  # converters copy names in without encoding them


def _number(path: Path, element: ElementTree.Element, *names: str) -> float:
    """The number at a path of tags, or 0 if there is none."""
    text = element.findtext("/".join(f"{{*}}{name}" for name in names), "").strip() or "0"
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number <= MAX_MATRIX:
        raise InputError(f"the header of {path} has '{plain(text)}' for {'/'.join(names)}, which cannot be right")
    return number


def _parse_encoding(path: Path, element: ElementTree.Element) -> Encoding:
    def triple(space: str, quantity: str) -> tuple[float, ...]:
        return tuple(_number(path, element, space, quantity, axis) for axis in "zyx")

    def limits(name: str) -> tuple[int, int]:
        partition, line = (
            int(_number(path, element, "encodingLimits", f"kspace_encoding_step_{n}", name)) for n in (2, 1)
        )
        return partition, line

    encoded = triple("encodedSpace", "matrixSize")
    if min(encoded[1:]) < 1:
        raise InputError(f"the header of {path} states no encodedSpace matrixSize")
    recon = [shown or wide for shown, wide in zip(triple("reconSpace", "matrixSize"), encoded, strict=True)]
    return Encoding(
        encoded=tuple(max(int(size), 1) for size in encoded),
        recon=tuple(max(int(size), 1) for size in recon),
        encoded_fov=triple("encodedSpace", "fieldOfView_mm"),
        recon_fov=triple("reconSpace", "fieldOfView_mm"),
        centres=limits("center"),
        last_steps=limits("maximum"),
        trajectory=element.findtext("{*}trajectory", "cartesian").strip().lower(),
        calibration_mode=element.findtext("{*}parallelImaging/{*}calibrationMode", "").strip().lower(),
    )
