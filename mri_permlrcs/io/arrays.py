"""Scans in files of arrays: our own layout, zero-filled grids, and data with a trajectory."""

import itertools
import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, require_count
from ..scan import Geometry, Scan, checked_img_shape, finite_array
from .containers import choose_array, open_arrays, split_variable, tables
from .formats.bart import BartFile
from .formats.npz import REFERENCE_PREFIX, SCAN_ARRAYS
from .grid import Lines
from .maps import read_maps
from .source import (
    MAX_COILS,
    MAX_FRAMES,
    MAX_PARTS,
    REFERENCE_VERSION,
    ArrayFile,
    Index,
    Moves,
    Part,
    ReadOptions,
    Source,
    move_samples,
    plain,
)
from .trajectory import implied_shape, in_cycles, read_trajectory

PART_AXES = ("slice", "contrast", "set")
SCAN_AXES = ("frame", "phase", "average", "coil", "kz", "ky", "readout")
SYNONYMS = {
    "kx": "readout",
    "sample": "readout",
    "spoke": "ky",
    "interleaf": "ky",
    "line": "ky",
    "time": "frame",
    "echo": "contrast",
}
OWN_AXES = ["frame", "coil", "ky", "readout"]  # of ksp


class ArraySource(Source):
    """One array of k-space, with a name for each of its axes."""

    def __init__(self, file: ArrayFile, options: ReadOptions) -> None:
        self.path, self.suffix = file.path, file.suffix
        self._file, self._options = file, options
        names = None if options.axes is None else _parse_axes(options.axes)
        self._name = _choose_kspace(file, options, names)
        shape = file.shapes[self._name]
        if 0 in shape:
            raise InputError(f"{self._label} is empty: its shape is {shape}")
        self._has_coord = options.traj is None and "coord" in file.shapes
        self._own_layout = names is None and not isinstance(file, BartFile)
        self._axes = _place_axes(names or self._default_axes(), shape, self._label)
        self._sizes = {axis: size for axis, size in zip(self._axes, shape, strict=True) if axis}
        require_count("the number of coils", self._size("coil"), MAX_COILS, "the limit; check the axes")
        require_count("the number of frames", self._size("frame", "phase"), MAX_FRAMES, "the limit")
        require_count("the number of slices and contrasts", self._size(*PART_AXES), MAX_PARTS, "the limit")
        varying = [axis for axis in PART_AXES if self._size(axis) > 1]
        counters = itertools.product(*(range(self._size(axis)) for axis in varying))
        self.parts = [dict(zip(varying, numbers, strict=True)) for numbers in counters]
        if self._is_grid and (options.img_shape is not None or options.traj_units != "cycles-per-fov"):
            raise InputError(f"{self._label} is read as a Cartesian grid: --img-shape and --traj-units need a --traj")

    def _read(self, part: Part) -> Scan:
        scan = self._without_reference(part)
        try:
            reference = self._reference()
            return scan if reference is None else scan.replace(reference=reference)
        except InputError as error:
            if "format_version" in self._file.shapes and self._file.read("format_version") >= REFERENCE_VERSION:
                raise InputError(f"the reference scan of {self.path} cannot be used: {error}") from error
            return scan  # before that version, arrays of these names could mean anything

    def _without_reference(self, part: Part) -> Scan:
        stored = self._file.read(self._name, self._index(part))
        if not (self._own_layout or np.iscomplexobj(stored)):
            raise InputError(f"{self._label} holds real numbers, like an image or a mask; k-space is complex")
        ksp = _mean_of_averages(self._by_frame(stored), self._size("average"))
        if not self._is_grid:
            return self._with_trajectory(np.ascontiguousarray(ksp), part)
        sizes = [self._size(axis) for axis in ("kz", "ky", "readout")]
        img_shape, lines = checked_img_shape(sizes if sizes[0] > 1 else sizes[1:], len(ksp)), Lines.find(ksp)
        mps = self._maps(part, img_shape)
        return Scan(lines.take(ksp), lines.coord(img_shape), img_shape, mps=mps, geometry=self._geometry(img_shape))

    def _reference(self) -> Scan | None:
        if isinstance(self._file, BartFile) and "reference" in (files := self._file.reference_files()):
            source = ArraySource(open_arrays(files["reference"]), ReadOptions(traj=files.get("reference_traj")))
            return source._without_reference(source.parts[0])
        ksp, coord, img_shape, present = (self._own(REFERENCE_PREFIX + name) for name in SCAN_ARRAYS)
        if ksp is None:
            return None
        if coord is None or img_shape is None:
            raise InputError("reference_ksp needs reference_coord and reference_img_shape")
        mask: Any = None if present is None else present.astype(bool)
        return Scan(ksp, coord, tuple(img_shape.ravel()), present=mask)

    def companions(self, target: Path) -> list[Path]:
        return list(self._file.reference_files(target).values()) if isinstance(self._file, BartFile) else []

    def write_reordered(self, target: Path, moves: Moves) -> None:
        for old, new in zip(self.companions(self.path), self.companions(target), strict=True):
            for suffix in (".cfl", ".hdr"):
                shutil.copyfile(old.with_suffix(suffix), new.with_suffix(suffix))
        with self._file.edited_copy(target, self._name) as array:
            for part, origin in moves:
                stored = array[self._index(part)]
                values = np.array(self._by_frame(stored))
                if self._is_grid:
                    lines = Lines.find(values)
                    lines.put(values, move_samples(lines.take(values), origin))
                else:
                    values = move_samples(values, origin)
                view = self._in_scan_order(stored)
                view[...] = values.reshape(view.shape)

    @property
    def _label(self) -> str:
        return str(self.path) if self._name == "array" else f"{plain(self._name)} in {self.path}"

    @property
    def _is_grid(self) -> bool:
        return self._options.traj is None and not self._has_coord

    def _size(self, *axes: str) -> int:
        return math.prod(self._sizes.get(axis, 1) for axis in axes)

    def _default_axes(self) -> list[str]:
        if isinstance(self._file, BartFile):
            return self._file.axes(has_trajectory=not self._is_grid)
        shape = self._file.shapes[self._name]
        if self._is_grid and "img_shape" in self._file.shapes:
            raise InputError(f"{self.path} holds no coord; a scan needs ksp, coord and img_shape")
        if self._is_grid or (len(shape) != len(OWN_AXES) and not self._has_coord):
            example = ["readout", "ky", *["kz", "coil"][max(5 - sum(size > 1 for size in shape), 0) :], "frame"]
            raise InputError(
                f"{self._label} has shape {shape} and does not say what its axes are. If it is k-space, name them "
                f"from {', '.join(SCAN_AXES[::-1] + PART_AXES)}, as in --axes {','.join(example)}"
            )
        if len(shape) != len(OWN_AXES):
            raise InputError(
                f"{self._label} must have shape (frames, coils, readouts, samples), not {shape}; or give --axes"
            )
        return OWN_AXES

    def _index(self, part: Part) -> Index:
        return tuple(slice(None) if axis in SCAN_AXES else part.get(axis or "", 0) for axis in self._axes)

    def _in_scan_order(self, stored: np.ndarray) -> np.ndarray:
        axes = [axis for axis in self._axes if axis in SCAN_AXES]
        return stored.transpose([axes.index(axis) for axis in SCAN_AXES if axis in axes])

    def _by_frame(self, stored: np.ndarray) -> np.ndarray:
        """(frames, averages x coils, readouts, samples)."""
        groups = (("frame", "phase"), ("average", "coil"), ("kz", "ky"), ("readout",))
        return self._in_scan_order(stored).reshape([self._size(*axes) for axes in groups])

    def _with_trajectory(self, ksp: np.ndarray, part: Part) -> Scan:
        options = self._options
        if self._has_coord and self._own_layout:
            coord = finite_array("coord", self._file.read("coord"), np.float32)
        else:
            coord = read_trajectory(options.traj or f"{self.path}:coord", self._sizes, part)
        stated = self._numbers("img_shape") if options.img_shape is None else options.img_shape
        img_shape = None if stated is None else checked_img_shape(stated, len(ksp))
        mps = self._maps(part, img_shape)
        if img_shape is None and mps is None and self._has_coord and self._own_layout:
            raise InputError(f"{self.path} holds no img_shape; add it to the file, or give --img-shape")
        img_shape = img_shape or (implied_shape(coord, options) if mps is None else mps.shape[1:])
        geometry = self._geometry(img_shape)
        size = geometry.voxel_size
        fov = None if size is None else np.multiply(size[: len(img_shape)][::-1], img_shape)
        present = self._own("present")
        return Scan(
            ksp,
            in_cycles(coord, options.traj_units, img_shape, fov),
            img_shape,
            mps=mps,
            present=None if present is None else present.astype(bool),  # type: ignore[arg-type]
            noise=self._own("noise"),
            geometry=geometry,
        )

    def _maps(self, part: Part, img_shape: tuple[int, ...] | None) -> np.ndarray | None:
        if self._options.maps is None:
            return self._own("mps")
        x_first = "ky" in self._axes[self._axes.index("readout") :]
        return read_maps(self._options.maps, part, self._size("coil"), img_shape, x_first=x_first)

    def _own(self, name: str) -> np.ndarray | None:
        """An array of our own layout. In other files the same name may mean anything."""
        return self._file.read(name) if self._own_layout and name in self._file.shapes else None

    def _numbers(self, name: str, count: int | None = None) -> np.ndarray | None:
        if name not in self._file.shapes:
            return None
        numbers = finite_array(name, self._file.read(name), np.float64).ravel()
        if count not in (None, numbers.size) or (name != "affine" and (numbers <= 0).any()):
            raise InputError(
                f"{name} in {self.path} must be {count or 'a list of'} positive numbers, not {numbers[:6].tolist()}"
            )
        return numbers

    def _geometry(self, img_shape: tuple[int, ...]) -> Geometry:
        if "format_version" not in self._file.shapes:
            return Geometry()
        fields: dict[str, Any] = {}
        if (size := self._numbers("voxel_size", 3)) is not None:
            fields["voxel_size"] = tuple(size.tolist())
        if (time := self._numbers("frame_time", 1)) is not None:
            fields["frame_time"] = time.item()
        if (affine := self._numbers("affine", 16)) is not None:
            fields["affine"] = affine = affine.reshape(4, 4)
            if not np.linalg.det(affine[:3, :3]):
                raise InputError(f"the affine in {self.path} is singular")
        if (matrix := self._numbers("matrix", len(img_shape))) is not None:
            fields["matrix"] = checked_img_shape(np.minimum(matrix, img_shape))
        return Geometry(**fields)


def _parse_axes(axes: str | Sequence[str]) -> list[str]:
    words = [str(word).strip().lower() for word in (axes.split(",") if isinstance(axes, str) else axes)]
    names = [SYNONYMS.get(word, word) for word in words]
    for name in names:
        if name not in SCAN_AXES + PART_AXES:
            raise InputError(
                f"--axes has the unknown name '{name}'; choose from {', '.join(SCAN_AXES[::-1] + PART_AXES)}"
            )
        if names.count(name) > 1:
            raise InputError(f"--axes names {name} twice")
    if "readout" not in names or "ky" not in names:
        raise InputError("--axes must name readout (the samples along a line or spoke) and ky (the lines or spokes)")
    return names


def _fits(names: list[str], shape: tuple[int, ...]) -> bool:
    """Whether there is a name for each axis, or each one longer than 1."""
    return len(names) in (len(shape), sum(size > 1 for size in shape))


def _place_axes(names: list[str], shape: tuple[int, ...], label: str) -> list[str | None]:
    """A name for each axis of `shape`, or None for an unnamed one of length 1."""
    if len(names) == sum(size > 1 for size in shape):
        rest = iter(names)
        placed = [next(rest) if size > 1 else None for size in shape]
    elif all(size == 1 for size in shape[len(names) :]) and len(names) <= len(shape):
        placed = [*names, *[None] * (len(shape) - len(names))]
    else:
        raise InputError(f"--axes names {len(names)} axes, but {label} has shape {shape}")
    if "readout" not in placed:
        raise InputError(f"{label} has shape {shape}, with no samples along a readout")
    return placed


def _choose_kspace(file: ArrayFile, options: ReadOptions, names: list[str] | None) -> str:
    if isinstance(file, BartFile) or file.suffix == ".npy":
        return choose_array(file, options.variable, ["array"], "--variable")
    if options.variable is None:
        if "ksp" in file.shapes:
            return "ksp"
        if {"img", "perm"} <= set(file.shapes):
            raise InputError(f"{file.path} holds img and perm but no ksp: it is a result, not a scan")
        if names is None and {"coord", "img_shape"} <= set(file.shapes):
            raise InputError(f"{file.path} holds no ksp; a scan needs ksp, coord and img_shape")
    others = [split_variable(name) for name in (options.traj, options.maps) if name is not None]
    taken = {"coord", *(variable for path, variable in others if path.resolve() == file.path.resolve())}
    candidates = [name for name in tables(file) if name not in taken]
    fitting = [name for name in candidates if names and _fits(names, file.shapes[name])]
    return choose_array(file, options.variable, fitting or candidates, "--variable")


def _mean_of_averages(values: np.ndarray, averages: int) -> np.ndarray:
    """(frames, coils, readouts, samples). An average that lacks a readout holds zeros there, and does not count."""
    if averages == 1:
        return values
    split = values.reshape(len(values), averages, -1, *values.shape[2:])
    return split.sum(axis=1) / np.maximum(split.any(axis=(2, 4), keepdims=True).sum(axis=1), 1)
