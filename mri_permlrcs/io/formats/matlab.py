"""MATLAB's .mat up to v7. The later v7.3 is HDF5."""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ...errors import InputError
from ..source import FORMAT_VERSION, ArrayFile, Index, check_size, parsing, plain

HEADER_BYTES = 128
OBJECT_OFFSET = slice(116, 124)  # in the header: where the data of MATLAB's objects begin
MATRIX, COMPRESSED = 14, 15
NUMBER_CLASSES = range(6, 16)
COMPLEX_FLAG = 0x800
STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8", 16: "u1"}
MAX_VARIABLE_BYTES = 2**31
PEEK_BYTES = 4096  # hold any variable's class, shape and name


@dataclass(frozen=True)
class _Variable:
    start: int
    stop: int
    compressed: bool


class MatFile(ArrayFile):
    """SciPy reads the values. The tags are checked first, because a damaged one crashes its reader."""

    suffix = ".mat"

    def __init__(self, path: Path) -> None:
        super().__init__(path, {})
        self._variables: dict[str, _Variable] = {}
        length = path.stat().st_size
        with parsing(path, "MATLAB"), open(path, "rb") as file:
            self._header = file.read(HEADER_BYTES)
            self._order = "<" if self._header.endswith(b"IM") else ">"
            while (start := file.tell()) < length:
                kind, size = struct.unpack(f"{self._order}II", file.read(8))
                variable = _Variable(start, start + 8 + size, kind == COMPRESSED)
                if kind not in (MATRIX, COMPRESSED) or variable.stop > length:
                    raise ValueError(f"the variable at byte {start} is incomplete")
                fields = self._fields(self._element(variable, PEEK_BYTES))
                if next(fields)[0] & 0xFF in NUMBER_CLASSES:
                    shape, name = tuple(next(fields).tolist()), next(fields).tobytes().decode("latin-1")
                    if name:
                        self._variables[name], self.shapes[name] = variable, shape
                file.seek(variable.stop)

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        element, _ = self._checked(name)
        with parsing(self.path, "MATLAB"):
            return scipy.io.loadmat(io.BytesIO(self._header + element))[name][index]

    @contextmanager
    def edited_copy(self, target: Path, name: str) -> Iterator[np.ndarray]:
        """Only the variable's numbers change, so cells, structs and objects survive, which SciPy would alter."""
        array = self.read(name)
        yield array
        element, components = self._checked(name)
        for stored, values in zip(components, (array.real, array.imag), strict=False):
            stored[:] = values.ravel(order="F")
        variable = self._variables[name]
        if variable.compressed:
            packed = zlib.compress(element, 1)
            element = bytearray(struct.pack(f"{self._order}II", COMPRESSED, len(packed)) + packed)
        content = bytearray(self.path.read_bytes())
        (objects,) = struct.unpack(f"{self._order}Q", content[OBJECT_OFFSET])
        if variable.start < objects < len(content):
            growth = len(element) - (variable.stop - variable.start)
            content[OBJECT_OFFSET] = struct.pack(f"{self._order}Q", objects + growth)
        content[variable.start : variable.stop] = element
        target.write_bytes(content)

    def _checked(self, name: str) -> tuple[bytearray, list[np.ndarray]]:
        """The variable's bytes, and views of its real and imaginary numbers in them."""
        count = math.prod(self.shapes[name])
        check_size(f"{plain(name)} in {self.path}", self.shapes[name])
        with parsing(self.path, "MATLAB"):
            element = self._element(self._variables[name], PEEK_BYTES + 16 * abs(count))
            flags, _, _, *components = self._fields(element)
            if [len(values) for values in components] != [count] * (2 if flags[0] & COMPLEX_FLAG else 1):
                raise ValueError(f"{name} does not hold the numbers that its shape needs")
        return element, components

    def _element(self, variable: _Variable, most: int) -> bytearray:
        """Up to `most` bytes of a variable, uncompressed."""
        with open(self.path, "rb") as file:
            file.seek(variable.start + 8 * variable.compressed)
            content = file.read(min(variable.stop - file.tell(), 2 * most))
        if not variable.compressed:
            return bytearray(content)
        stream = zlib.decompressobj()
        element = stream.decompress(content, most)
        if len(element) < most and not stream.eof:
            raise ValueError("a compressed variable ends early")
        return bytearray(element)

    def _fields(self, element: bytearray) -> Iterator[np.ndarray]:
        """The flags, shape, name, real and imaginary numbers of an array, as views."""
        position = 8
        while position < len(element):
            kind, size = struct.unpack_from(f"{self._order}II", element, position)
            tag_bytes = 8
            if kind >> 16:  # up to four bytes share the tag
                kind, size, tag_bytes = kind & 0xFFFF, kind >> 16, 4
            if kind not in STORAGE:
                raise ValueError(f"unknown data type {kind}")
            dtype = np.dtype(self._order + STORAGE[kind])
            yield np.frombuffer(element, dtype, size // dtype.itemsize, position + tag_bytes)
            position += -(-(tag_bytes + size) // 8) * 8


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    for name, value in arrays.items():
        if np.asarray(value).nbytes >= MAX_VARIABLE_BYTES:
            raise InputError(f"{name} is larger than the 2 GB that a .mat variable holds; write .npz or .cfl")
    with open(path, "wb") as file:
        scipy.io.savemat(file, {"format_version": FORMAT_VERSION, **arrays})
