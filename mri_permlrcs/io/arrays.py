"""Scans in files of arrays: our own layout, zero-filled grids, and data with a trajectory."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..scan import Scan, checked_img_shape
from .array_geometry import array_geometry, field_of_view, stored_numbers
from .array_trajectory import Positions, array_positions, generates_spokes, measured_columns, radial_positions
from .axes import Axes, swap_lines
from .containers import open_arrays, replace_array, tables
from .echoes import CENTRAL_LINES, doubt_direction
from .edits import Edit, NoWayBackError
from .formats.bart import BartFile, sibling
from .formats.npz import REFERENCE_PREFIX, SCAN_ARRAYS
from .grid import find_sampled, runs_across
from .maps import padded, read_maps
from .notes import Notes
from .plausibility import check_grid, falls_off_across_lines
from .radial import Spokes
from .source import REFERENCE_VERSION, ArrayFile, Part, Places, ReadOptions, Source, plain
from .streams import Cut, cut_array
from .trajectory import doubt_units, implied_shape, in_cycles, user_array, with_partitions
from .variables import find_kspace


class ArraySource(Source):
    """One array of k-space, with a name for each of its axes."""

    def __init__(self, file: ArrayFile, options: ReadOptions) -> None:
        self.path, self.suffix, self.options, self.notes = file.path, file.suffix, options, Notes()
        self._kspace = kspace = find_kspace(file, options)
        self._file, known = kspace.file, kspace.data_set
        self.own = "format_version" in file.shapes
        has_trajectory = "coord" in file.shapes or (known is not None and bool(known.traj or known.spoke_step))
        self._is_grid = options.traj is None and not has_trajectory
        self._check_options()
        self._axes = self._named(kspace.axes)
        self._transposed = self._lines_run_across()
        if self._transposed:
            self._axes = self._named(swap_lines(kspace.axes))
            self.notes.facts.append("The lines run along the array's second axis, so that is the images' x.")
        self.parts = self._axes.parts()
        self._spokes = self._first_spokes() if options.is_radial else None
        if known is not None:
            axes, assumed = ",".join(filter(None, self._axes.placed)), f"; {known.assumed}" * bool(known.assumed)
            self.notes.facts.insert(0, f"Read like {known.name}: {plain(kspace.name)} has the axes {axes}{assumed}.")
            self.usual_readouts = known.usual_readouts
        elif options.variable is None and not kspace.own_layout and len(tables(file)) > 1:
            self.notes.facts.insert(0, f"Of the file's arrays, {plain(kspace.name)} was taken for the k-space.")
        self._one_slice = known is not None and known.off_centre_partitions and "slice" in (options.part or {})
        if self._one_slice:
            self.parts = [{"slice": (options.part or {})["slice"]}]

    def _named(self, names: list[str]) -> Axes:
        return Axes(names, self._file.shapes[self._kspace.name], self._kspace.label, self.options.frame_counter)

    def _first_spokes(self) -> Spokes:
        """The first part speaks for all, so that their images have one size."""
        with np.errstate(all="ignore"):
            ksp = self._stored_kspace(self.parts[0])
            return Spokes.seen_in(ksp, measured_columns(ksp))

    def _check_options(self) -> None:
        options, label = self.options, self._kspace.label
        if options.repeats is not None:
            raise InputError(f"{label} has no counters that could repeat; name an axis average or frame with --axes")
        if self._is_grid and (options.img_shape is not None or options.traj_units != "cycles-per-fov"):
            raise InputError(f"{label} is read as a Cartesian grid: --img-shape and --traj-units need a --traj")
        if self._is_grid and (options.readouts_per_frame or options.skip):
            raise InputError(
                f"{label} is read as a Cartesian grid, which has no order in time: --readouts-per-frame and --skip "
                "need a --traj"
            )

    def _lines_run_across(self) -> bool:
        """Two layouts leave it to the zeros which way the lines run. BART also keeps spokes as 1 x N x M."""
        known, shape = self._kspace.data_set, self._file.shapes[self._kspace.name]
        bart_plane = isinstance(self._file, BartFile) and self.options.axes is None and shape[0] == 1
        if not (self._is_grid and (bart_plane or (known is not None and known.lines_either_way))):
            return False
        with np.errstate(all="ignore"):
            grid = self._stored_kspace(self._axes.parts()[0])
            if bart_plane and ("img_shape" in self._file.shapes or not falls_off_across_lines(grid)):
                raise InputError(
                    f"{self.path} has size 1 on dimension 0 and does not look like a Cartesian grid: give its "
                    "--traj, or --traj radial"
                )
        return runs_across(np.asarray(grid.any(axis=1)))

    def _stored_kspace(self, part: Part) -> np.ndarray:
        return self._axes.kspace(self._file.read(self._kspace.name, self._axes.index(part)))

    def _read(self, part: Part, notes: Notes) -> Scan:
        scan = self._without_reference(part, notes)
        try:
            reference = self._reference()
            return scan if reference is None else scan.replace(reference=reference)
        except InputError as error:
            if self.own and self._file.read("format_version") >= REFERENCE_VERSION:
                raise InputError(f"the reference scan of {self.path} cannot be used: {error}") from error
            return scan  # before that version, arrays of these names could mean anything

    def _without_reference(self, part: Part, notes: Notes) -> Scan:
        ksp = self._stored_kspace(part)
        return self._from_grid(ksp, part, notes) if self._is_grid else self._with_trajectory(ksp, part, notes)

    def _from_grid(self, grid: np.ndarray, part: Part, notes: Notes) -> Scan:
        sizes = [self._axes.size(axis) for axis in ("kz", "ky", "readout")]
        img_shape = checked_img_shape(sizes if sizes[0] > 1 else sizes[1:], len(grid))
        if not self.own:
            check_grid(grid.reshape(*grid.shape[:2], *sizes), notes, advice=self._advice_on_axes())
        if part.get("contrast", 0):
            central = np.argsort(np.abs(grid[0]).max(axis=(0, 2)))[-CENTRAL_LINES:]
            own, first = (item[0][:, central] for item in (grid, self._stored_kspace(part | {"contrast": 0})))
            doubt_direction(own.swapaxes(0, 1), first.swapaxes(0, 1), notes)
        sampled, geometry = find_sampled(grid, notes), array_geometry(self._kspace, img_shape, self.options, notes)
        mps = self._maps(part, img_shape)
        return Scan(sampled.take(grid), sampled.coord(img_shape), img_shape, mps=mps, geometry=geometry)

    def _advice_on_axes(self) -> str:
        if isinstance(self._file, BartFile):
            return "check the order of the axes: BART's values run in Fortran order, and NumPy writes C order"
        if self.suffix == ".mat" and self._file.hierarchical:
            return "check --axes, which names them in MATLAB's order, the reverse of h5py's"
        return "check --axes"

    def _cut(self, values: np.ndarray, notes: Notes) -> Cut:
        columns = measured_columns(values) if generates_spokes(self._kspace, self.options) else slice(None)
        if not (self.options.readouts_per_frame or self.options.skip):
            return Cut(None, columns)
        present = self._present()
        if present is None or present.shape != (len(values), values.shape[2]):
            present = np.ones((len(values), values.shape[2]), bool)
        return Cut(cut_array(present, self._axes.size("kz"), self.options, notes), columns)

    def _options_with_shape(self, frames: int) -> ReadOptions:
        if self.options.img_shape is None and (stated := stored_numbers(self._file, "img_shape")) is not None:
            return replace(self.options, img_shape=checked_img_shape(stated, frames))
        return self.options

    def _with_trajectory(self, stored: np.ndarray, part: Part, notes: Notes) -> Scan:
        cut, options = self._cut(stored, notes), self._options_with_shape(len(stored))
        if self._spokes is None:
            positions = array_positions(self._kspace, self._axes, stored.shape, cut, part, options, notes)
        else:
            has_maps = options.maps is not None or (self._kspace.own_layout and "mps" in self._file.shapes)
            coord = radial_positions(self._spokes, self._axes, stored.shape, cut, notes)
            positions = Positions(coord, "normalized", None if has_maps else (self._spokes.size,) * 2)
        ksp, kz = cut.take(stored), None
        if self._axes.size("kz") > 1 and positions.coord.shape[-1] == 2:
            kz = self._partitions(ksp, notes)
        if self._one_slice and kz is not None:
            ksp, kz = _slice_of_stack(ksp, kz, part["slice"]), None
            positions = replace(positions, coord=positions.coord[:, : ksp.shape[2]])
        img_shape, mps = self._image(positions, kz, part, options, notes)
        if positions.grid is None:
            geometry = array_geometry(self._kspace, img_shape, options, notes)
        else:
            geometry = positions.grid.geometry(None, 0, None, mirrored=False)
        plane = slice(kz is not None, None)
        coord = in_cycles(positions.coord, positions.units, img_shape[plane], field_of_view(geometry, img_shape)[plane])
        if kz is not None:
            coord = with_partitions(coord, kz.repeat(ksp.shape[2] // len(kz)))
        present: Any = self._present() if cut.origin is None else None
        return Scan(ksp, coord, img_shape, mps=mps, present=present, noise=self._own("noise"), geometry=geometry)

    def _partitions(self, ksp: np.ndarray, notes: Notes) -> np.ndarray:
        """kz of a stack's partitions."""
        count, known = self._axes.size("kz"), self._kspace.data_set
        centre = count // 2
        if known is not None and known.off_centre_partitions:
            middle = ksp[..., ksp.shape[-1] // 2].reshape(-1, count, ksp.shape[2] // count)
            centre = int(np.linalg.norm(middle, axis=(0, 2)).argmax())
        notes.facts.append(f"The trajectory serves all {count} partitions, of which number {centre} is the centre.")
        return np.arange(count) - centre

    def _image(
        self, positions: Positions, kz: np.ndarray | None, part: Part, options: ReadOptions, notes: Notes
    ) -> tuple[tuple[int, ...], np.ndarray | None]:
        """Its size and its coil maps."""
        if positions.grid is not None:
            mps = self._maps(part, positions.grid.matrix)
            return positions.grid.img_shape, None if mps is None else padded(mps, positions.grid.img_shape)
        slab = () if kz is None else (_slices(kz),)
        shape = positions.img_shape if options.img_shape is None else checked_img_shape(options.img_shape)
        if shape is not None and len(shape) == 2:
            shape = (*slab, *shape)
        mps = self._maps(part, shape)
        if mps is not None:
            return shape or mps.shape[1:], mps
        if shape is not None:
            return shape, None
        if options.traj is None and self._kspace.own_layout:
            raise InputError(f"{self.path} holds no img_shape; add it to the file, or give --img-shape")
        shape = implied_shape(positions.coord, positions.units, options.field_of_view()[-positions.coord.shape[-1] :])
        if positions.units == "cycles-per-fov":
            doubt_units(positions.coord, notes)
        return (*slab, *shape), None

    def _reference(self) -> Scan | None:
        if isinstance(self._file, BartFile) and "reference" in (files := self._file.reference_files()):
            source = ArraySource(open_arrays(files["reference"]), ReadOptions(traj=files.get("reference_traj")))
            return source._without_reference(source.parts[0], Notes())
        ksp, coord, img_shape, present = (self._own(REFERENCE_PREFIX + name) for name in SCAN_ARRAYS)
        if ksp is None:
            return None
        if coord is None or img_shape is None:
            raise InputError("reference_ksp needs reference_coord and reference_img_shape")
        mask: Any = None if present is None else present.astype(bool)
        return Scan(ksp, coord, tuple(img_shape.ravel()), present=mask)

    def companions(self, target: Path) -> list[Path]:
        return list(self._file.reference_files(target).values()) if isinstance(self._file, BartFile) else []

    def trajectory_array(self) -> tuple[ArrayFile, str] | None:
        known = self._kspace.data_set
        if self.options.traj is not None or generates_spokes(self._kspace, self.options):
            return user_array(self.options)
        return self._file, known.traj if known is not None and known.traj else "coord"

    def trajectory_places(self, part: Part) -> Places:
        stored = self._stored_kspace(part)
        cut, options = self._cut(stored, Notes()), self._options_with_shape(len(stored))
        places = array_positions(self._kspace, self._axes, stored.shape, cut, part, options, Notes(), as_places=True)
        frame, readout = np.nonzero(filled := cut.take(stored).any(axis=(1, 3)))
        return np.broadcast_to(places.coord, (*filled.shape, *places.coord.shape[-2:]))[frame, readout], (
            frame,
            readout,
        )

    def as_trajectory(self, part: Part, coord: np.ndarray) -> np.ndarray:
        if coord.shape[2] != self._axes.size("readout"):
            raise NoWayBackError("the spokes are padded with zeros, which a trajectory file would turn into samples")
        return coord.reshape(len(coord), self._axes.size("kz"), -1, *coord.shape[2:])

    def write_edited(self, target: Path, edits: Sequence[Edit]) -> None:
        if self._one_slice and any(edit.changes_samples or edit.correction for edit in edits):
            raise InputError("one slice of a stack cannot be put back into it; choose an output such as .npz")
        for old, new in zip(self.companions(self.path), self.companions(target), strict=True):
            shutil.copyfile(old, new)
            shutil.copyfile(sibling(old, ".hdr"), sibling(new, ".hdr"))
        with self._file.edited_copy(target, self._kspace.name) as array:
            for edit in (edit for edit in edits if edit.changes_samples):
                stored = array[self._axes.index(edit.part)]
                values, ksp = np.array(self._axes.by_frame(stored)), self._axes.kspace(stored)
                readouts = find_sampled(ksp, Notes()) if self._is_grid else self._cut(ksp, Notes())
                readouts.put(values, self._axes.each_average(readouts.take(values), edit.apply))
                view = self._axes.in_scan_order(stored)
                view[...] = values.reshape(view.shape)
        if self._present() is not None and not (self.options.readouts_per_frame or self.options.skip):
            for correction in filter(None, (edit.correction for edit in edits)):
                if not np.array_equal(correction.present, correction.blank.present):
                    replace_array(target, "present", correction.present)

    def _maps(self, part: Part, img_shape: tuple[int, ...] | None) -> np.ndarray | None:
        if self.options.maps is None:
            return self._own("mps")
        coils, x_first = self._axes.size("coil"), self._axes.x_first
        return read_maps(self.options.maps, part, coils, img_shape, x_first=x_first, transposed=self._transposed)

    def _present(self) -> np.ndarray | None:
        return None if (present := self._own("present")) is None else present.astype(bool)

    def _own(self, name: str) -> np.ndarray | None:
        """An array of our own layout. In other files the same name may mean anything."""
        return self._file.read(name) if self._kspace.own_layout and name in self._file.shapes else None


def _slices(kz: np.ndarray) -> int:
    return int(max(-2 * kz.min(), 2 * kz.max() + 1))


def _slice_of_stack(ksp: np.ndarray, kz: np.ndarray, number: int) -> np.ndarray:
    """The inverse Fourier transform along the partitions, at one slice."""
    slices = _slices(kz)
    if not 0 <= number < slices:
        raise InputError(f"the stack has the slices 0 to {slices - 1}, and no slice {number}")
    weights = np.exp(2j * np.pi * kz * (number - slices // 2) / slices) / np.sqrt(slices)
    return np.einsum(
        "fczrs,z->fcrs", ksp.reshape(*ksp.shape[:2], len(kz), -1, ksp.shape[-1]), weights.astype(ksp.dtype)
    )
