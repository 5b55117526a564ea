"""Tell a file's format from its content, and find an array in it."""

import os
import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..errors import InputError
from .atomic import PathLike
from .formats.bart import BartFile, sibling
from .options import names_no_file
from .source import ArrayFile, check_format_version, decoded, plain

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
FIRST_USER_BLOCK = 512  # HDF5 may start there, as in a v7.3 file, or at any double of that
PEEK_BYTES = 2**16
TWIX_RAID_BYTES = 10240  # before the first measurement, since software VD
MOST_LISTED = 12
FOREIGN = {
    b"\x1f\x8b": "compressed with gzip; if it is NIfTI, it holds images and no k-space",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
    b"\x80\x04": "a pickle, which is never loaded",
    b"\x80\x05": "a pickle, which is never loaded",
    b"MATLAB": "a damaged or truncated MATLAB file",
}


def data_file(path: PathLike) -> Path:
    """The file that a name means. BART's pair goes by either of its files, or by their name without a suffix."""
    path = Path(path)
    if path.suffix.lower() == ".hdr" and path.is_file():
        return sibling(path, ".cfl")
    pair = (Path(f"{path}{suffix}") for suffix in (".cfl", ".hdr", ".CFL", ".HDR"))
    return path if path.is_file() else next((data_file(file) for file in pair if file.is_file()), path)


def is_cfl(path: Path) -> bool:
    return path.suffix.lower() == ".cfl"


def is_sequence(name: PathLike) -> bool:
    path, variable = split_variable(name)
    return variable is None and not names_no_file(name) and detect_format(path) == "pulseq"


def split_variable(name: PathLike) -> tuple[Path, str | None]:
    """FILE:VARIABLE as its two halves, unless the whole names a file."""
    file, _, variable = os.fspath(name).rpartition(":")
    if file and not data_file(name).exists() and data_file(file).exists():
        return data_file(file), variable
    return data_file(name), None


def files_of(*names: PathLike | None) -> list[Path]:
    """Every file that reading these would open."""
    paths = [split_variable(name)[0] for name in names if name is not None and not names_no_file(name)]
    for path in [path for path in paths if is_cfl(path)]:
        with suppress(InputError, OSError):  # reading it will report that
            paths += BartFile(path).reference_files().values()
    return paths + [sibling(path, ".hdr") for path in paths if is_cfl(path)]


def detect_format(path: Path) -> str:
    """One of "bart", "npy", "npz", "mat", "mat73", "hdf5", "stream", "twix" and "pulseq"."""
    if is_cfl(path) and sibling(path, ".hdr").is_file():
        return "bart"
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"there is no file {path}")
    with open(path, "rb") as file:
        start = file.read(PEEK_BYTES)
    if not start:
        raise InputError(f"{path} is empty")
    for magic, kind in ((b"\x93NUMPY", "npy"), (b"PK\x03\x04", "npz"), (b"PK\x05\x06", "npz"), (HDF5_MAGIC, "hdf5")):
        if start.startswith(magic):
            return kind
    if start.startswith(HDF5_MAGIC, FIRST_USER_BLOCK):
        return "mat73" if start.startswith(b"MATLAB") else "hdf5"
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    if is_cfl(path):
        return "bart"
    if _is_twix(start):
        return "twix"
    if _has_user_block(path):
        return "hdf5"
    if _is_mrd_stream(start):
        return "stream"
    if re.search(r"^[ \t]*\[(VERSION|BLOCKS)\][ \t]*$", decoded(start).replace("\r", "\n"), re.MULTILINE):
        return "pulseq"
    raise InputError(f"{path} is {_foreign_kind(start)}")


def _has_user_block(path: Path) -> bool:
    with open(path, "rb") as file:
        for doublings in range(1, (path.stat().st_size // FIRST_USER_BLOCK).bit_length()):
            file.seek(FIRST_USER_BLOCK << doublings)
            if file.read(len(HDF5_MAGIC)) == HDF5_MAGIC:
                return True
    return False


def _is_mrd_stream(start: bytes) -> bool:
    """It opens with the header, or with a message for the server that comes before it."""
    return start[:2] in (b"\1\0", b"\2\0", b"\3\0", b"\5\0") and b"ismrmrdHeader" in start


def _is_twix(start: bytes) -> bool:
    zero, measurements, _, _, offset = struct.unpack("<4IQ", start[:24].ljust(24))
    return (zero == 0 and 1 <= measurements <= 64 and offset == TWIX_RAID_BYTES) or start[8:15] == b"Config\0"


def _foreign_kind(start: bytes) -> str:
    if start[128:132] == b"DICM" or start[344:347] == b"n+1":
        return "a DICOM or NIfTI file, which holds images and no k-space"
    kinds = (kind for magic, kind in FOREIGN.items() if start.startswith(magic))
    return next(kinds, "in none of the known formats: ISMRMRD, BART, MATLAB, .npy, .npz, Siemens twix and Pulseq")


def open_arrays(path: Path) -> ArrayFile:
    """Each format's library is imported only for a file that needs it."""
    file: ArrayFile
    match kind := detect_format(path):
        case "npy" | "npz":
            from .formats.npz import NpyFile, NpzFile

            file = NpyFile(path) if kind == "npy" else NpzFile(path)
        case "bart":
            file = BartFile(path)
        case "mat":
            from .formats.matlab import MatFile

            file = MatFile(path)
        case "mat73" | "hdf5":
            from .formats.hdf5 import Hdf5File

            file = Hdf5File(path, matlab=kind == "mat73")
        case "pulseq":
            raise InputError(f"{path} is a Pulseq sequence and holds no data: name the scan, and give this as --traj")
        case _:
            raise InputError(f"{path} is a scanner's raw file, not a file of arrays")
    if "format_version" in file.shapes:
        check_format_version(path, file.read("format_version"))
    return file


def replace_array(path: Path, name: str, values: np.ndarray) -> None:
    """In a draft of our own, which is a single file."""
    old = path.rename(path.with_name(f"old-{path.name}"))
    with open_arrays(old).edited_copy(path, name) as array:
        array[...] = values
    old.unlink()


def choose_array(file: ArrayFile, variable: str | None, candidates: Sequence[str], how: str) -> str:
    """`variable` if it is given, else the one candidate. `how` says how the user names one."""
    if variable is None and len(candidates) == 1:
        return candidates[0]
    for name in (variable, variable and variable.replace(".", "/")):  # MATLAB writes STRUCT.FIELD
        if name in file.shapes:
            return name
    if not file.shapes:
        raise InputError(
            f"{file.path} holds no array of numbers (those inside cells and arrays of structs are not read)"
        )
    problem = f"no array {variable}" if variable else "several arrays" if candidates else "no array that fits"
    names = list(file.shapes if variable or not candidates else candidates)
    listed = ", ".join(f"{plain(name)} {file.shapes[name]}" for name in names[:MOST_LISTED])
    raise InputError(
        f"{file.path} holds {problem}; choose with {how} from: {listed}{', ...' * (len(names) > MOST_LISTED)}"
    )


def tables(file: ArrayFile) -> list[str]:
    """The arrays that are more than a number or a list of them."""
    return [name for name, shape in file.shapes.items() if sum(size > 1 for size in shape) > 1]


def outermost(file: ArrayFile, names: list[str]) -> list[str]:
    """In a .mat before v7.3, arrays in structs count only if there are no others."""
    return names if file.hierarchical else [name for name in names if "/" not in name] or names


def find_array(name: PathLike, usual: Sequence[str] = (), option: str = "") -> tuple[ArrayFile, str]:
    """The array that FILE or FILE:VARIABLE means; among several, one with a `usual` name."""
    path, variable = split_variable(name)
    file = open_arrays(path)
    candidates = [name for name in file.shapes if name.rpartition("/")[2] in usual] or tables(file) or list(file.shapes)
    candidates = [name for name in candidates if name in usual] or outermost(file, candidates)
    return file, choose_array(file, variable, candidates, f"{option} FILE:VARIABLE".strip())


def read_array(name: PathLike) -> np.ndarray:
    """The array that FILE or FILE:VARIABLE means."""
    file, variable = find_array(name)
    return file.read(variable)
