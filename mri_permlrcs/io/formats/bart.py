"""BART's pair of files: a text .hdr with the sizes, and a .cfl of complex64 in Fortran order."""

import math
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...scan import Scan
from ...version import __version__
from ..grid import as_grid
from ..source import FORMAT_VERSION, ArrayFile, Index, check_size, decoded, indexed_shape, plain, scan_version

DTYPE = np.dtype("<c8")
DIMENSIONS = 16
COIL, MAP_SET, TIME, SLICE = 3, 4, 10, 13
AXES = {COIL: "coil", 5: "contrast", 6: "phase", 7: "set", TIME: "frame", 11: "set", SLICE: "slice", 14: "average"}
MAX_HEADER_BYTES = 2**20
OWN_SECTION = "mri-permlrcs"  # lines of a name and numbers; BART skips sections that it does not know
REFERENCE_FILES = ("reference", "reference_traj")


class BartFile(ArrayFile):
    """The data under the name "array", and the numbers of our own section of the header."""

    suffix = ".cfl"

    def __init__(self, path: Path) -> None:
        """`path` is the .cfl."""
        header = sibling(path, ".hdr")
        for file, other in ((path, header), (header, path)):
            if not file.is_file():
                raise InputError(f"{other} needs {file.name} beside it, and there is none")
        sections = _read_sections(header)
        shape = _dimensions(header, sections)
        wanted, found = math.prod(shape) * DTYPE.itemsize, path.stat().st_size
        if found != wanted:
            state = "truncated" if found < wanted else "too long"
            raise InputError(f"{path} is {state}: it has {found} bytes, and the sizes in {header.name} need {wanted}")
        try:
            self._notes = {name: np.array(values, float) for name, *values in sections.get(OWN_SECTION, [])}
        except ValueError as error:
            raise InputError(f"{header} has a damaged section '# {OWN_SECTION}'") from error
        super().__init__(path, {name: note.shape for name, note in self._notes.items()} | {"array": shape})
        self.complex = {"array"}

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        if name != "array":
            return self._notes[name]
        check_size(str(self.path), indexed_shape(self.shapes[name], index))
        return np.array(np.memmap(self.path, DTYPE, "r", shape=self.shapes[name], order="F")[index])

    @contextmanager
    def edited_copy(self, target: Path, name: str) -> Iterator[np.ndarray]:
        shutil.copyfile(sibling(self.path, ".hdr"), sibling(target, ".hdr"))
        shutil.copyfile(self.path, target)
        array = np.memmap(target, DTYPE, "r+", shape=self.shapes[name], order="F")
        yield array
        array.flush()

    def reference_files(self, path: Path | None = None) -> dict[str, Path]:
        """The companions that hold the reference scan, if the header notes one; beside `path` for a copy."""
        return {name: companion(path or self.path, name) for name in REFERENCE_FILES if name in self._notes}

    def axes(self) -> list[str]:
        """The names of the dimensions that are longer than 1."""
        shape = self.shapes["array"]
        names = AXES | ({1: "readout", 2: "ky"} if shape[0] == 1 else {0: "readout", 1: "ky", 2: "kz"})
        used = [dimension for dimension, size in enumerate(shape) if size > 1]
        if shape[7] > 1:
            del names[11]
        for dimension in set(used) - set(names):
            raise InputError(
                f"{self.path} has size {shape[dimension]} on dimension {dimension}, which k-space does not use; "
                f"name the axes of {tuple(shape[d] for d in used)} with --axes"
            )
        return [names[dimension] for dimension in used]


def sibling(path: Path, suffix: str) -> Path:
    """The other file of a pair. Its suffix has the case of this one's, unless only the other case exists."""
    usual, other = (path.with_suffix(case) for case in (suffix, suffix.upper())[:: -1 if path.suffix.isupper() else 1])
    return other if other.is_file() and not usual.exists() else usual


def _read_sections(header: Path) -> dict[str, list[list[str]]]:
    """The words on each line, by the title of their section in lower case."""
    if header.stat().st_size > MAX_HEADER_BYTES:
        raise InputError(f"{header} is too long to be a BART header")
    sections: dict[str, list[list[str]]] = {}
    lines: list[list[str]] = []
    for line in map(str.strip, decoded(header.read_bytes()).splitlines()):
        if line.startswith("#"):
            lines = sections.setdefault(line[1:].strip().lower(), [])
        elif line:
            lines.append(line.split())
    return sections


def _dimensions(header: Path, sections: dict[str, list[list[str]]]) -> tuple[int, ...]:
    if not sections.get("dimensions"):
        raise InputError(f"{header} is not a BART header: it has no line '# Dimensions' with sizes below it")
    words = [word for line in sections["dimensions"] for word in line]
    if len(words) > 2 * DIMENSIONS or not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", word) for word in words):
        raise InputError(f"the sizes in {header} must be whole numbers of at least 1, not '{plain(' '.join(words))}'")
    return (*map(int, words), *[1] * (DIMENSIONS - len(words)))


def write_array(path: Path, values: np.ndarray, dimensions: list[int], notes: Mapping[str, Any] | None = None) -> None:
    """Write `values`, whose axes go on these descending `dimensions`; C order is then BART's order."""
    sizes = dict(zip(dimensions, values.shape, strict=True))
    lines = ["# Dimensions", " ".join(str(sizes.get(dimension, 1)) for dimension in range(DIMENSIONS))]
    lines += ["# Creator", f"mri-permlrcs {__version__}", f"# {OWN_SECTION}"]
    for name, value in {"format_version": FORMAT_VERSION, **(notes or {})}.items():
        if value is not None:
            lines.append(" ".join([name, *map(str, np.ravel(value).tolist())]))
    sibling(path, ".hdr").write_text("\n".join(lines) + "\n")
    with open(path, "wb") as file:
        file.write(np.ascontiguousarray(values, DTYPE).data)


def write_images(path: Path, img: np.ndarray) -> None:
    write_array(path, img, [TIME, *range(img.ndim - 1)[::-1]])


def write_trajectory(path: Path, coord: np.ndarray) -> None:
    traj = np.zeros((*coord.shape[:-1], 3), np.float32)
    traj[..., : coord.shape[-1]] = coord[..., ::-1]
    write_array(path, traj, [TIME, 2, 1, 0])


def companion(path: Path, name: str) -> Path:
    return path.with_stem(f"{path.stem}_{name}")


def companions(path: Path, scan: Scan) -> dict[str, Path]:
    """The further .cfl files that a scan needs: its maps and reference, and the trajectory of all but a grid."""
    needed = {"traj": as_grid(scan) is None, "maps": scan.mps is not None}
    if scan.reference is not None:
        needed |= {"reference": True, "reference_traj": as_grid(scan.reference) is None}
    return {name: companion(path, name) for name in needed if needed[name]}


def write_scan(path: Path, scan: Scan) -> None:
    files = companions(path, scan)
    notes = {"format_version": scan_version(scan), **vars(scan.geometry)}
    notes |= {name: 1 for name in REFERENCE_FILES if name in files}
    space = list(range(len(scan.img_shape)))[::-1]
    if (grid := as_grid(scan)) is not None:
        write_array(path, grid, [TIME, COIL, *space], notes)
    else:
        write_array(
            path, scan.ksp * scan.present[:, None, :, None], [TIME, COIL, 2, 1], {"img_shape": scan.img_shape, **notes}
        )
        write_trajectory(files["traj"], scan.coord)
    if scan.mps is not None:
        write_array(files["maps"], scan.mps, [COIL, *space])
    if scan.reference is not None:
        write_scan(files["reference"], scan.reference.replace(mps=None, reference=None))
