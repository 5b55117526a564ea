"""What every format's reader offers, and the limits and error handling that they share."""

import math
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..scan import Scan
from .atomic import PathLike

FORMAT_VERSION = 1
REFERENCE_VERSION = 2  # only of a scan that holds a reference scan, so that earlier releases read all others
MAX_VALUES = 2**31  # in one slice: 16 GiB of complex64
MAX_DEFLATE_RATIO = 1040  # no compressed stream grows by more
MAX_COILS = 1024
MAX_FRAMES = 2**20
MAX_PARTS = 2**16

Part = dict[str, int]  # the counters that tell a scan from the others in its file, such as {"slice": 3}
# For each part, (frames, readouts, samples): the flat index, in its frame, of the sample that belongs at each place.
Moves = Sequence[tuple[Part, np.ndarray]]
Index = tuple[int | slice, ...]  # empty, or a number or slice(None) for every axis


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user says about a file; see `load`."""

    axes: str | Sequence[str] | None = None
    variable: str | None = None
    traj: PathLike | None = None
    traj_units: str = "cycles-per-fov"
    img_shape: Sequence[int] | None = None
    maps: PathLike | None = None


class Source(ABC):
    """A file of one or more scans. It holds only headers and no open file, so it can be sent to a worker."""

    path: Path
    suffix: str  # of its format
    parts: list[Part]

    def read(self, part: Part) -> Scan:
        with np.errstate(all="ignore"):  # Scan reports NaN and infinity, so NumPy need not
            return self._read(part)

    @abstractmethod
    def _read(self, part: Part) -> Scan: ...

    def only(self, part: Part) -> "Source":
        """A source that can read `part`, with as few headers as that takes."""
        return self

    def companions(self, target: Path) -> list[Path]:
        """The further files that `write_reordered` makes beside `target`."""
        return []

    def write_reordered(self, target: Path, moves: Moves) -> None:
        """Copy the file, with the samples of some parts moved and all else kept."""
        raise InputError(f"{self.suffix} files cannot be written; choose an output such as .h5")


class ArrayFile(ABC):
    """A file of named arrays. Opening it reads only headers."""

    suffix: str

    def __init__(self, path: Path, shapes: dict[str, tuple[int, ...]]) -> None:
        self.path = path
        self.shapes = shapes  # of the arrays of numbers; nothing else is ever read

    @abstractmethod
    def read(self, name: str, index: Index = ()) -> np.ndarray: ...

    @abstractmethod
    def edited_copy(self, target: Path, name: str) -> AbstractContextManager[np.ndarray]:
        """Copy the file to `target`, with the changes that are made to the array within the context."""


def move_samples(ksp: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Reorder (frames, coils, readouts, samples) of any dtype as `Moves` describes."""
    flat = ksp.reshape(*ksp.shape[:2], -1)
    return np.take_along_axis(flat, origin.reshape(len(origin), 1, -1), axis=2).reshape(ksp.shape)


def indexed_shape(shape: tuple[int, ...], index: Index) -> tuple[int, ...]:
    return tuple(size for size, key in zip(shape, index, strict=True) if key == slice(None)) if index else shape


def describe_part(part: Part) -> str:
    return ", ".join(f"{name} {number}" for name, number in part.items())


def plain(text: object, most: int = 80) -> str:
    """Text from a file, made short and free of anything that a terminal would obey."""
    line = re.sub(r"\s+", " ", str(text))
    return "".join(letter if letter.isprintable() else "?" for letter in line[:most]) + "..." * (len(line) > most)


def check_size(name: str, shape: Sequence[int], most: int = MAX_VALUES) -> None:
    if math.prod(map(int, shape)) > most:
        raise InputError(f"{name} has shape {tuple(map(int, shape))}, more than the limit of {most} values")


def scan_version(scan: Scan) -> int:
    return FORMAT_VERSION if scan.reference is None else REFERENCE_VERSION


def check_format_version(path: Path, version: object) -> None:
    number = np.asarray(version)
    if number.size != 1 or number.dtype.kind not in "iuf" or not number.item() >= 1:
        raise InputError(f"{path} has a damaged format_version")
    if number.item() > REFERENCE_VERSION:
        raise InputError(
            f"{path} has format version {number.item():g}, and this release reads up to {REFERENCE_VERSION}: "
            "update mri-permlrcs"
        )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library makes of a damaged file into our error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = plain(error, 160) or type(error).__name__
        raise InputError(f"{path} is a damaged or truncated {kind} file ({cause})") from error
