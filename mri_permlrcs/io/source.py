"""What every format's reader offers, and the limits and error handling that they share."""

import codecs
import math
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np

from ..errors import InputError, UnitsError
from ..scan import Scan
from .edits import Edit
from .notes import Notes
from .options import Part, ReadOptions
from .plausibility import doubt_first_readouts
from .shift import shift_field_of_view
from .streams import suggest_frames

FORMAT_VERSION = 1
REFERENCE_VERSION = 2  # only of a scan that holds a reference scan, so that earlier releases read all others
MAX_VALUES = 2**31  # in one slice: 16 GiB of complex64
MAX_DEFLATE_RATIO = 1040  # no compressed stream grows by more
MAX_COILS = 1024
MAX_FRAMES = 2**20
MAX_PARTS = 2**16
SEQUENCE_IS_FIXED = "the trajectory comes from a Pulseq sequence, which cannot be corrected"

Moves = Sequence[tuple[Part, np.ndarray]]  # each part with its `Edit.origin`
Places = tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]
Index = tuple[int | slice, ...]  # empty, or a number or slice(None) for every axis


class Source(ABC):
    """A file of one or more scans. It holds only headers and no open file, so it can be sent to a worker."""

    path: Path
    suffix: str  # of its format
    options: ReadOptions
    parts: list[Part]
    unchosen: Sequence[Part] = ()  # the file's other parts, which --part left out
    notes: Notes  # that hold for every part
    own = False  # whether this package wrote the file
    usual_readouts: int | None = None  # in a frame, if the file is a stream of a known data set

    def read(self, part: Part) -> Scan:
        notes = self.notes.copy()
        with np.errstate(all="ignore"):  # Scan reports NaN and infinity, so NumPy need not
            try:
                scan = self._read(part, notes)
            except InputError as error:
                if isinstance(error, UnitsError):
                    error.args = (f"{error} ({error.advice})",)
                if not notes.warnings:
                    raise
                raise InputError(" ".join([f"{error}.", *notes.warnings])) from error
            if not (self.own or any(frame.imag.any() for frame in scan.ksp)):
                raise real_only(str(self.path))
            doubt_first_readouts(scan, notes)
            if self.options.fov_shift is not None:
                scan = shift_field_of_view(scan, self.options, notes)
            if not self.options.sets_frames and (suggestion := suggest_frames(scan, self.usual_readouts)):
                notes.facts.append(suggestion)
        return scan.with_notes(notes.facts, notes.warnings)

    @abstractmethod
    def _read(self, part: Part, notes: Notes) -> Scan: ...

    def headers(self, part: Part) -> np.ndarray | None:
        """ISMRMRD's header of each readout as (frames, readouts), if the file has counters and flags."""
        return None

    def only(self, part: Part) -> "Source":
        """A source that can read `part`, with as few headers as that takes."""
        return self

    def companions(self, target: Path) -> list[Path]:
        """The further files that `write_edited` makes beside `target`."""
        return []

    def write_reordered(self, target: Path, moves: Moves) -> None:
        """Copy the file, with the samples of some parts moved and all else kept."""
        self.write_edited(target, [Edit(part, origin) for part, origin in moves])

    def write_edited(self, target: Path, edits: Sequence[Edit]) -> None:
        """Copy the file with its samples edited, and its trajectory if it `holds_trajectory`. All else is kept."""
        raise InputError(f"{self.suffix} files cannot be written; choose an output such as .h5")

    @property
    def holds_trajectory(self) -> bool:
        """Whether the positions are stored with each readout, and not as an array of their own."""
        return False

    @abstractmethod
    def trajectory_array(self) -> "tuple[ArrayFile, str] | None":
        """The array that the positions were read from; None if they were made up."""

    @abstractmethod
    def trajectory_places(self, part: Part) -> Places:
        """Where that array has the positions (n, samples, components) of n readouts, and their (frame, readout).

        A place is twice the flat index, plus one for an imaginary part.
        """

    def as_trajectory(self, part: Part, coord: np.ndarray) -> np.ndarray:
        """A part's coord in a shape that --traj takes for this file."""
        return coord


class ArrayFile(ABC):
    """A file of named arrays. Opening it reads only headers."""

    suffix: str
    hierarchical = False  # it is HDF5

    def __init__(self, path: Path, shapes: dict[str, tuple[int, ...]]) -> None:
        self.path = path
        self.shapes = shapes  # of the arrays of numbers; nothing else is ever read
        self.complex: set[str] = set()  # those of them that are stored with an imaginary part
        self.texts: set[str] = set()

    @abstractmethod
    def read(self, name: str, index: Index = ()) -> np.ndarray: ...

    def read_text(self, name: str, most: int) -> bytes:
        """One of `texts`, of at `most` so many bytes."""
        raise KeyError(name)

    @abstractmethod
    def edited_copy(self, target: Path, name: str) -> AbstractContextManager[np.ndarray]:
        """Copy the file to `target`, with the changes that are made to the array within the context."""


def indexed_shape(shape: tuple[int, ...], index: Index) -> tuple[int, ...]:
    return tuple(size for size, key in zip(shape, index, strict=True) if key == slice(None)) if index else shape


def describe_part(part: Part) -> str:
    return ", ".join(f"{name} {number}" for name, number in part.items())


def plain(text: object, most: int = 80) -> str:
    """Text from a file, made short and free of anything that a terminal would obey."""
    line = re.sub(r"\s+", " ", str(text))
    return "".join(letter if letter.isprintable() else "?" for letter in line[:most]) + "..." * (len(line) > most)


def decoded(content: bytes) -> str:
    """A text file as any editor saves it. Only its ASCII matters."""
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    return content.decode(encoding, "replace")


def real_only(label: str, advice: str = "") -> InputError:
    return InputError(f"{label} holds only real numbers, like an image or a mask; k-space is complex{advice}")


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
