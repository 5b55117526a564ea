"""Complex numbers that are stored as two real ones: in the fields of a record, or in two variables."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..errors import InputError
from .edits import NoWayBackError
from .source import ArrayFile, Index, plain

PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"))


def join_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """In a precision that changes neither."""
    values = np.empty_like(real, np.result_type(real.dtype, imag.dtype, np.complex64))
    values.real, values.imag = real, imag
    return values


def storable(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Real values, rounded if the type is one of whole numbers."""
    if dtype.kind not in "iu" or values.dtype.kind != "f":
        return values
    rounded, limits = np.rint(values), np.iinfo(dtype)
    if rounded.min() < limits.min or rounded.max() > limits.max:
        raise NoWayBackError(f"the corrected samples exceed the range of the file's {dtype.name}")
    return rounded


def complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The real and the imaginary field of a record that has just these."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pairs = (pair for pair in PART_NAMES if set(pair) == set(names) and len(dtype.names or ()) == 2)
    return next(((names[real], names[imag]) for real, imag in pairs), None)


def from_records(values: np.ndarray) -> np.ndarray:
    fields = complex_fields(values.dtype)
    return values if fields is None else join_parts(values[fields[0]], values[fields[1]])


def to_records(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if (fields := complex_fields(dtype)) is None:
        return values
    records = np.zeros_like(values, dtype)
    for field, part in zip(fields, (values.real, values.imag), strict=True):
        records[field] = storable(part, dtype[field])
    return records


def find_pairs(file: ArrayFile) -> list[tuple[str, str]]:
    """Real arrays of one shape whose names differ only as k_real and k_imag, or kRe and kIm, do."""
    real = {name.lower(): name for name in file.shapes if name not in file.complex}
    found = []
    for (lower, name), (first, second) in ((item, pair) for item in real.items() for pair in PART_NAMES):
        # A single letter must stand apart, or any two names that end in r and i would pair up.
        pattern = rf"(?<![a-z]){first}(?![a-z])" if len(first) == 1 else first
        for match in re.finditer(pattern, lower):
            other = real.get(lower[: match.start()] + second + lower[match.end() :])
            if other is not None and file.shapes[other] == file.shapes[name]:
                found.append((name, other))
    return list(dict.fromkeys(found))


class PairedFile(ArrayFile):
    """Another file, in which two real arrays also count as one complex array named REAL,IMAG."""

    def __init__(self, file: ArrayFile, pairs: list[tuple[str, str]]) -> None:
        for real, imag in pairs:
            if file.shapes[real] != file.shapes[imag] or {real, imag} & file.complex:
                raise InputError(f"{plain(real)} and {plain(imag)} in {file.path} must be real arrays of one shape")
        self._file, self._pairs = file, {",".join(pair): pair for pair in pairs}
        super().__init__(file.path, file.shapes | {name: file.shapes[real] for name, (real, _) in self._pairs.items()})
        self.suffix, self.hierarchical = file.suffix, file.hierarchical
        self.complex = file.complex | set(self._pairs)

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        if name not in self._pairs:
            return self._file.read(name, index)
        return join_parts(*(self._file.read(part, index) for part in self._pairs[name]))

    @contextmanager
    def edited_copy(self, target: Path, name: str) -> Iterator[np.ndarray]:
        if name not in self._pairs:
            with self._file.edited_copy(target, name) as array:
                yield array
            return
        from .containers import open_arrays

        array, (real, imag) = self.read(name), self._pairs[name]
        yield array
        halfway = target.with_name(f"real-{target.name}")
        try:
            with self._file.edited_copy(halfway, real) as stored:
                stored[...] = storable(array.real, stored.dtype)
            with open_arrays(halfway).edited_copy(target, imag) as stored:
                stored[...] = storable(array.imag, stored.dtype)
        finally:
            halfway.unlink(missing_ok=True)
