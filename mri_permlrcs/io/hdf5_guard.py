"""Open HDF5 files so that damage and a full disk end in an exception.

The library loops for ever on a heap that was partly zeroed, believes any length that a file states, and crashes
after a failed write. So it is kept from meeting these.
"""

import io
import signal
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..errors import InputError
from .source import parsing, plain

BATCH = 512  # records
REFERENCE_BYTES = 16  # to a variable-length value; the first four are its length
HEAP_MAGIC = b"GCOL\x01"
HEAP_ENTRY = struct.Struct("<H6xQ")  # an object's number and size; the heap's own header has its size in that place


@contextmanager
def reading(path: Path, heaps: np.ndarray | None = None) -> Iterator[h5py.File]:
    """Given the addresses of all `heaps` that will be read, it checks them first and reads twice as fast."""
    with parsing(path, "HDF5"), _HeapCheckingFile(path) as raw:
        file = None
        if heaps is not None and raw.check_heaps(heaps):
            with suppress(OSError):  # another program has locked the file
                file = h5py.File(path, "r")
        with file or h5py.File(raw, "r") as opened:
            raw.checking = opened.id.get_create_plist().get_sizes()[1] == 8
            yield opened


@contextmanager
def writing(path: Path, *, new: bool) -> Iterator[h5py.File]:
    with _interrupt_deferred(), open(path, "w+b" if new else "r+b", buffering=0) as raw:
        guarded = _SpillingFile(raw)
        with h5py.File(guarded, "w" if new else "r+") as file:
            yield file
        if guarded.error is not None:
            raise guarded.error


def own_dataset(file: h5py.File, name: str) -> h5py.Dataset:
    """Refuse data that lie in other files: a repaired copy would write to those."""
    if isinstance(file.get(name, getlink=True), h5py.ExternalLink) or file[name].external or file[name].is_virtual:
        raise InputError(f"{plain(name)} is a link to another file, which is not followed")
    return file[name]


def stored_outline(path: Path, dataset: h5py.Dataset) -> np.ndarray:
    """A list of records or strings, with each variable-length value replaced by its stated length.

    The library would fetch the values, even unasked, and would allocate whatever a damaged length states.
    """
    dtype, (count,) = dataset.dtype, dataset.shape or (1,)
    names = dtype.names or ()
    outline = np.dtype(
        {
            "names": names or ["length"],
            "formats": ["<u4" if dtype[name].hasobject else dtype[name] for name in names] or ["<u4"],
            "offsets": [dtype.fields[name][1] for name in names] or [0],
            "itemsize": dtype.itemsize if names else REFERENCE_BYTES,
        }
    )
    pieces = _plain_pieces(dataset)
    if pieces is None:
        return _fetched_outline(dataset, outline)
    content = bytearray(count * outline.itemsize)
    with open(path, "rb") as file:
        for first, position, size in pieces:
            file.seek(position)
            file.readinto(memoryview(content)[first * outline.itemsize :][:size])
    return np.frombuffer(content, outline)


def heap_addresses(outline: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Where these variable-length fields of each record of a `stored_outline` lie; 0 if that is not known."""
    fields: Any = outline.dtype.fields
    offsets = [fields[name][1] + 4 for name in names]
    layout = np.dtype(
        {"names": names, "formats": ["<u8"] * len(names), "offsets": offsets, "itemsize": outline.itemsize}
    )
    return np.column_stack([outline.view(layout)[name] for name in names])


def _plain_pieces(dataset: h5py.Dataset) -> list[tuple[int, int, int]] | None:
    """The first record, the position and the bytes of each piece of the dataset; None if it is not stored plainly."""
    if dataset.id.get_create_plist().get_nfilters() or dataset.file.id.get_create_plist().get_sizes() != (8, 8):
        return None
    if dataset.chunks is None:
        position = dataset.id.get_offset()
        return None if position is None else [(0, position, dataset.id.get_storage_size())]
    if dataset.file.userblock_size or not hasattr(dataset.id, "chunk_iter"):
        return None
    pieces: list[tuple[int, int, int]] = []
    dataset.id.chunk_iter(lambda chunk: pieces.append((chunk.chunk_offset[0], chunk.byte_offset, chunk.size)))
    return pieces


def _fetched_outline(dataset: h5py.Dataset, dtype: np.dtype) -> np.ndarray:
    outline = np.zeros(dataset.size, dtype)
    for start in range(0, len(outline) if dataset.dtype.names else 0, BATCH):
        records = dataset[start : start + BATCH]
        for name in records.dtype.names:
            values = records[name]
            outline[name][start : start + BATCH] = list(map(len, values)) if values.dtype.hasobject else values
    return outline


class _HeapCheckingFile(io.FileIO):
    """Walks each heap of variable-length data before the library does."""

    checking = False  # needs lengths of 8 bytes, which all but very old files have

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        if self.checking and bytes(memoryview(buffer)[: len(HEAP_MAGIC)]) == HEAP_MAGIC:
            self._check_heap(self.tell() - count)
        return count

    def check_heaps(self, addresses: np.ndarray) -> bool:
        """False unless the addresses, zeros apart, are those of heaps."""
        size = self.seek(0, io.SEEK_END)
        for address in np.unique(addresses[addresses > 0]).tolist():
            self.seek(min(address, size))
            if self.read(len(HEAP_MAGIC)) != HEAP_MAGIC:
                return False
            self._check_heap(address)
        return bool(addresses.any())

    def _check_heap(self, start: int) -> None:
        stop, position = start + self._entry(start)[1], start + HEAP_ENTRY.size
        while position + HEAP_ENTRY.size <= stop:
            number, size = self._entry(position)
            step = HEAP_ENTRY.size + -(-size // 8) * 8 if number else size  # number 0 is the free space
            position += step
            if step < HEAP_ENTRY.size or position > stop:
                raise ValueError(f"the heap at byte {start} is corrupt")

    def _entry(self, position: int) -> tuple[int, int]:
        self.seek(position)
        return HEAP_ENTRY.unpack(self.read(HEAP_ENTRY.size))


class _SpillingFile:
    """Carries on in memory after a failed write, and keeps the error for when the library has finished."""

    def __init__(self, raw: BinaryIO) -> None:
        self._file = raw
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self._file.write(rest) :]
            except OSError as error:
                self._spill(error)
        return len(data)

    def truncate(self, size: int) -> None:
        try:
            self._file.truncate(size)
        except OSError as error:
            self._spill(error)

    def _spill(self, error: OSError) -> None:
        self.error, position = error, self._file.tell()
        self._file.seek(0)
        self._file = io.BytesIO(self._file.read())
        self._file.seek(position)


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Ctrl-C inside a write would be a failed write."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    caught = []
    handler = signal.signal(signal.SIGINT, lambda *_: caught.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            signal.raise_signal(signal.SIGINT)
