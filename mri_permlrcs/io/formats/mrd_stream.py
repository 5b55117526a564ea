"""ISMRMRD's streaming form: a list of messages. The last measurement is the scan, and earlier ones give their noise.

The `ismrmrd` package defines the records. Its reader would load every sample, and believe any length.
"""

import ctypes
import math
import shutil
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from ismrmrd.image import get_dtype_from_data_type

from ...errors import InputError, require_count
from ..acquisitions import MAX_ACQUISITIONS
from ..edits import Edit
from ..flags import has_flag
from ..source import ReadOptions, check_size, parsing
from .mrd import SIZE_FIELDS, MrdSource
from .mrd_header import MAX_HEADER_BYTES, MrdHeader

CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT, ACQUISITION, IMAGE, WAVEFORM, ARRAY = (
    1,
    2,
    3,
    4,
    5,
    1008,
    1022,
    1026,
    1030,
)
CONFIG_FILE_BYTES = 1024
HEAD_BYTES = acquisition_header_dtype.itemsize
KIND = "ISMRMRD stream"


class MrdStreamSource(MrdSource):
    suffix = ".mrd"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, text, heads, earlier = path, None, bytearray(), 0
        places: list[int] = []
        self.unfinished = True
        with parsing(path, KIND), open(path, "rb") as file:
            for kind, start, size in _messages(file, path.stat().st_size):
                if kind == HEADER:
                    check_size(f"the header of {path}", (size,), MAX_HEADER_BYTES)
                    text, earlier = file.read(size), len(places)
                elif kind == ACQUISITION:
                    heads += file.read(HEAD_BYTES)
                    places.append(start + HEAD_BYTES)
                    require_count("the number of acquisitions", len(places), MAX_ACQUISITIONS, "the limit")
                self.unfinished = kind != CLOSE
            if text is None:
                raise InputError(f"{path} is an ISMRMRD stream with no header")
            header = MrdHeader(path, text)
        records = np.frombuffer(heads, acquisition_header_dtype)
        wanted = (np.arange(len(records)) >= earlier) | has_flag(records, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        super().__init__(path, options, header, records[wanted], np.array(places, np.int64)[wanted])
        if not wanted.all():
            self.notes.facts.append(f"Left out the earlier measurements of the stream: {np.sum(~wanted)} acquisitions.")

    def fetch(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        with parsing(self.path, KIND), open(self.path, "rb") as file:
            for _, data, traj in self._records(file, which):
                yield data, traj

    def write_edited(self, target: Path, edits: Sequence[Edit]) -> None:
        shutil.copyfile(self.path, target)
        with open(target, "r+b") as file:
            for which, changes in self.edited(edits):
                for (place, data, components), change in zip(self._records(file, which), changes, strict=True):
                    change.apply(data, traj := components.T.copy())
                    file.seek(place - traj.nbytes)
                    file.write(traj.tobytes() + data.tobytes())

    def _records(self, file: BinaryIO, which: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Where each acquisition's samples lie, its samples and its trajectory. A sequence may have changed `heads`."""
        for place in self.places[which].tolist():
            file.seek(place - HEAD_BYTES)
            coils, samples, components = _sizes(file.read(HEAD_BYTES))
            traj = np.frombuffer(file.read(4 * samples * components), "<f4").reshape(samples, components)
            data = np.frombuffer(bytearray(file.read(8 * coils * samples)), "<c8").reshape(coils, samples)
            yield place + traj.nbytes, data, traj.T


def _messages(file: BinaryIO, length: int) -> Iterator[tuple[int, int, int]]:
    """The kind, start and size of each message's content. The file then stands at that start."""
    position = 0
    while position < length:
        file.seek(position)
        (kind,) = _unpack("<H", file)
        start, size = _content(kind, file)
        if start + size > length:
            raise ValueError(f"the message at byte {position} is incomplete")
        file.seek(start)
        yield kind, start, size
        position = start + size


def _content(kind: int, file: BinaryIO) -> tuple[int, int]:
    start = file.tell()
    if kind == ACQUISITION:
        coils, samples, components = _sizes(file.read(HEAD_BYTES))
        return start, HEAD_BYTES + samples * (4 * components + 8 * coils)
    if kind in (CONFIG_TEXT, HEADER, TEXT):
        return start + 4, _unpack("<I", file)[0]
    if kind in (CONFIG_FILE, CLOSE):
        return start, CONFIG_FILE_BYTES * (kind == CONFIG_FILE)
    if kind == WAVEFORM:
        waveform = ismrmrd.WaveformHeader.from_buffer_copy(file.read(ctypes.sizeof(ismrmrd.WaveformHeader)))
        return file.tell(), 4 * waveform.channels * waveform.number_of_samples
    if kind == IMAGE:
        image = ismrmrd.ImageHeader.from_buffer_copy(file.read(ctypes.sizeof(ismrmrd.ImageHeader)))
        (attributes,) = _unpack("<Q", file)
        return file.tell(), attributes + _value_bytes(image.data_type) * image.channels * math.prod(image.matrix_size)
    if kind == ARRAY:
        data_type, _, ndim = _unpack("<3H", file)
        count = math.prod(_unpack(f"<{ndim}Q", file))
        return file.tell(), _value_bytes(data_type) * count
    raise ValueError(f"unknown message {kind} at byte {start - 2}")


def _sizes(head: bytes) -> list[int]:
    if len(head) < HEAD_BYTES:
        raise ValueError("its last acquisition is incomplete")
    fields = acquisition_header_dtype.fields
    return [struct.unpack_from("<H", head, fields[name][1])[0] for name in SIZE_FIELDS]


def _value_bytes(data_type: int) -> int:
    return np.dtype(get_dtype_from_data_type(data_type)).itemsize


def _unpack(layout: str, file: BinaryIO) -> tuple[int, ...]:
    return struct.unpack(layout, file.read(struct.calcsize(layout)))
