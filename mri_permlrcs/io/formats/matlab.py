"""MATLAB's .mat up to v7. The later v7.3 is HDF5."""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..complex_parts import join_parts, storable
from ..source import FORMAT_VERSION, ArrayFile, Index, check_size, parsing, plain

HEADER_BYTES = 128
OBJECT_OFFSET = slice(116, 124)  # in the header: where the data of MATLAB's objects begin
MATRIX, COMPRESSED = 14, 15
STRUCT, NUMBER_CLASSES = 2, range(6, 16)
MAX_DEPTH = 8  # of structs in structs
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
    """An array in a struct is named STRUCT/FIELD. SciPy's reader crashes on a damaged tag, and rounds some values."""

    suffix = ".mat"

    def __init__(self, path: Path) -> None:
        super().__init__(path, {})
        self._arrays: dict[str, tuple[_Variable, slice]] = {}  # the variable that holds each, and where in it
        length = path.stat().st_size
        with parsing(path, "MATLAB"), open(path, "rb") as file:
            self._order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
            while (start := file.tell()) < length:
                kind, size = struct.unpack(f"{self._order}II", file.read(8))
                variable = _Variable(start, start + 8 + size, kind == COMPRESSED)
                if kind not in (MATRIX, COMPRESSED) or variable.stop > length:
                    raise ValueError(f"the variable at byte {start} is incomplete")
                self._note_variable(variable)
                file.seek(variable.stop)

    def _note_variable(self, variable: _Variable) -> None:
        start = memoryview(self._element(variable, PEEK_BYTES))
        fields = self._fields(start)
        kind = next(fields)[0] & 0xFF
        if kind not in (*NUMBER_CLASSES, STRUCT):
            return
        _, name = next(fields), next(fields).tobytes().decode("latin-1")
        size = 8 + struct.unpack_from(f"{self._order}I", start, 4)[0]
        if name and kind != STRUCT:
            self._note(name, variable, start, slice(0, size))
        elif name and size <= MAX_VARIABLE_BYTES:
            with suppress(ValueError, IndexError, StopIteration, struct.error):  # the other variables still serve
                self._note(name, variable, memoryview(self._element(variable, size)), slice(0, size))

    def _note(self, name: str, variable: _Variable, element: memoryview, span: slice) -> None:
        """List the array of numbers at `span`, or those in the single struct there."""
        content = element[span]
        fields = self._fields(content)
        flags = next(fields, [0])[0]
        if flags & 0xFF in NUMBER_CLASSES:
            self._arrays[name], self.shapes[name] = (variable, span), tuple(next(fields).tolist())
            self.complex.update([name] * bool(flags & COMPLEX_FLAG))
        elif flags & 0xFF == STRUCT and next(fields).prod() == 1 and name.count("/") < MAX_DEPTH:
            _, (width,), titles = itertools.islice(fields, 3)
            members = itertools.islice(self._tags(content), 5, None)
            for title, (_, start, stop) in zip(titles.reshape(-1, width), members, strict=False):
                member = title.tobytes().partition(b"\0")[0].decode("latin-1")
                self._note(f"{name}/{member}", variable, element, slice(span.start + start - 8, span.start + stop))

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        real, *imag = (values.reshape(self.shapes[name], order="F")[index] for values in self._checked(name)[1])
        return join_parts(real, imag[0]) if imag else np.array(real, real.dtype.newbyteorder("="))

    @contextmanager
    def edited_copy(self, target: Path, name: str) -> Iterator[np.ndarray]:
        """Only the array's numbers change, so cells, structs and objects survive, which SciPy would alter."""
        array = self.read(name)
        yield array
        element, components = self._checked(name)
        for stored, values in zip(components, (array.real, array.imag), strict=False):
            stored[:] = storable(values, stored.dtype).ravel(order="F")
        variable = self._arrays[name][0]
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
        """The bytes of the array's variable, and views of its real and imaginary numbers in them."""
        (variable, span), count = self._arrays[name], math.prod(self.shapes[name])
        check_size(f"{plain(name)} in {self.path}", self.shapes[name])
        with parsing(self.path, "MATLAB"):
            element = self._element(variable, MAX_VARIABLE_BYTES if span.start else PEEK_BYTES + 16 * abs(count))
            flags, _, _, *components = self._fields(memoryview(element)[span])
            wanted = [count] * (2 if flags[0] & COMPLEX_FLAG else 1)
            if [len(values) for values in components] != wanted or min(self.shapes[name], default=0) < 0:
                raise ValueError(f"{name} does not hold the numbers that its shape needs")
        return element, components

    def _element(self, variable: _Variable, most: int) -> bytearray:
        """Up to `most` bytes of a variable, uncompressed."""
        with open(self.path, "rb") as file:
            file.seek(variable.start + 8 * variable.compressed)
            content = bytearray(min(variable.stop - file.tell(), 2 * most))
            file.readinto(content)
        if not variable.compressed:
            return content
        stream = zlib.decompressobj()
        element = stream.decompress(content, most)
        if len(element) < most and not stream.eof:
            raise ValueError("a compressed variable ends early")
        return bytearray(element)

    def _tags(self, element: memoryview) -> Iterator[tuple[int, int, int]]:
        """The data type, start and end of each field of an array."""
        position = 8
        while position < len(element):
            kind, size = struct.unpack_from(f"{self._order}II", element, position)
            tag_bytes = 8
            if kind >> 16:  # up to four bytes share the tag
                kind, size, tag_bytes = kind & 0xFFFF, kind >> 16, 4
            yield kind, position + tag_bytes, position + tag_bytes + size
            position += -(-(tag_bytes + size) // 8) * 8

    def _fields(self, element: memoryview) -> Iterator[np.ndarray]:
        """The flags, shape, name, real and imaginary numbers of an array, as views."""
        for kind, start, stop in self._tags(element):
            if kind not in STORAGE:
                raise ValueError(f"unknown data type {kind}")
            dtype = np.dtype(self._order + STORAGE[kind])
            yield np.frombuffer(element, dtype, (stop - start) // dtype.itemsize, start)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    import scipy.io

    for name, value in arrays.items():
        if np.asarray(value).nbytes >= MAX_VARIABLE_BYTES:
            raise InputError(f"{name} is larger than the 2 GB that a .mat variable holds; write .npz or .cfl")
    with open(path, "wb") as file:
        scipy.io.savemat(file, {"format_version": FORMAT_VERSION, **arrays})
