"""NumPy's .npy and .npz. Arrays of objects are never read, since that would run a pickle."""

import math
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from ...errors import InputError
from ...scan import Scan
from ..atomic import PathLike
from ..complex_parts import complex_fields, from_records, to_records
from ..source import (
    FORMAT_VERSION,
    MAX_DEFLATE_RATIO,
    ArrayFile,
    Index,
    check_size,
    indexed_shape,
    parsing,
    plain,
    scan_version,
)

SCAN_ARRAYS = ("ksp", "coord", "img_shape", "present")
REFERENCE_PREFIX = "reference_"


class NpyFile(ArrayFile):
    suffix = ".npy"

    def __init__(self, path: Path) -> None:
        with parsing(path, ".npy"), open(path, "rb") as file:
            shape, dtype = _read_header(file, path.stat().st_size)
        if not _holds_numbers(dtype):
            held = "Python objects, and a pickle is never loaded" if dtype.hasobject else f"{plain(dtype)}, not numbers"
            raise InputError(f"{path} holds {held}")
        super().__init__(path, {"array": shape})
        self.complex.update(["array"] * (dtype.kind in "cV"))

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        check_size(str(self.path), indexed_shape(self.shapes[name], index))
        with parsing(self.path, ".npy"):
            return from_records(np.array(npy.open_memmap(self.path, "r")[index]))

    @contextmanager
    def edited_copy(self, target: Path, name: str) -> Iterator[np.ndarray]:
        shutil.copyfile(self.path, target)
        stored = npy.open_memmap(target, "r+")
        array = from_records(stored)
        yield array
        if array is not stored:
            stored[...] = to_records(array, stored.dtype)
        stored.flush()


class NpzFile(ArrayFile):
    suffix = ".npz"

    def __init__(self, path: Path) -> None:
        shapes, others = {}, []
        self._dtypes: dict[str, np.dtype] = {}
        with parsing(path, ".npz"), zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                if not member.filename.endswith(".npy"):
                    continue
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as file:
                    shape, dtype = _read_header(file, min(member.file_size, path.stat().st_size * MAX_DEFLATE_RATIO))
                if _holds_numbers(dtype):
                    shapes[name], self._dtypes[name] = shape, dtype
                elif name in ("ksp", "coord", "img_shape", "mps"):
                    raise InputError(f"{name} in {path} holds {plain(dtype)}, not numbers (a pickle is never loaded)")
                else:
                    others.append(name)
        if others and not shapes:
            raise InputError(f"{path} holds only text or Python objects, and a pickle is never loaded")
        super().__init__(path, shapes)
        self.complex = {name for name, dtype in self._dtypes.items() if dtype.kind in "cV"}

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        check_size(f"{plain(name)} in {self.path}", self.shapes[name])
        with parsing(self.path, ".npz"), zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as file:
            return from_records(np.asarray(npy.read_array(file, allow_pickle=False)[index]))

    @contextmanager
    def edited_copy(self, target: Path, name: str) -> Iterator[np.ndarray]:
        array = self.read(name)
        yield array
        with zipfile.ZipFile(self.path) as old, zipfile.ZipFile(target, "w") as new:
            new.comment = old.comment
            for member in old.infolist():
                entry = zipfile.ZipInfo(member.filename, member.date_time)
                entry.compress_type = member.compress_type
                with new.open(entry, "w", force_zip64=True) as file:
                    if member.filename == f"{name}.npy":
                        npy.write_array(file, to_records(array, self._dtypes[name]), allow_pickle=False)
                    else:
                        with parsing(self.path, ".npz"):
                            content = old.read(member)
                        file.write(content)


def _holds_numbers(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or complex_fields(dtype) is not None


def _read_header(file: IO[bytes], length: int) -> tuple[tuple[int, ...], np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if not dtype.hasobject and not 0 <= math.prod(shape) * dtype.itemsize <= length - file.tell():
        raise ValueError(f"it is too short for an array of shape {shape}")
    return shape, dtype


def scan_arrays(scan: Scan) -> dict[str, Any]:
    """Everything in a scan, under the names that it is stored by."""
    arrays = {"format_version": scan_version(scan)} | {name: getattr(scan, name) for name in SCAN_ARRAYS}
    if scan.reference is not None:
        arrays |= {REFERENCE_PREFIX + name: getattr(scan.reference, name) for name in SCAN_ARRAYS}
    optional = {"mps": scan.mps, "noise": scan.noise, **vars(scan.geometry)}
    return arrays | {name: value for name, value in optional.items() if value is not None}


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write an uncompressed .npz with the format version."""
    with open(path, "wb") as file:
        np.savez(file, **{"format_version": FORMAT_VERSION, **arrays})


def write_scan(path: PathLike, scan: Scan, **extra: ArrayLike) -> None:
    write_arrays(path, scan_arrays(scan) | extra)
