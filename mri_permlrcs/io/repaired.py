"""A repaired copy of a file, and where its corrected trajectory goes.

The trajectory goes back into the array that it came from, in that array's units and layout. If there is none, or
readouts that share an entry of it now differ, each corrected scan gets a new file in cycles per field of view.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .containers import replace_array
from .edits import Edit, NoWayBackError
from .formats import bart
from .save import part_path, split_suffix, with_headers
from .source import ArrayFile, Source

SAME_PLACE = 1e-5  # of the trajectory's reach: well above the rounding of single precision


class RepairedCopy:
    """Plans the files, and raises `NoWayBackError` for what the format cannot hold.

    Attributes:
        files: all that `write` makes, the copy of the scan first.
        advice: sentences on how to read it with its trajectory.
    """

    def __init__(self, source: Source, output: Path, edits: Sequence[Edit]) -> None:
        self._source, self._edits = source, edits
        self._edited: tuple[ArrayFile, str, np.ndarray, Path] | None = None  # the trajectory's array, and its target
        self._new: dict[Path, Edit] = {}
        self.advice: list[str] = []
        if source.options.fov_shift is not None and any(edit.correction for edit in edits):
            raise NoWayBackError("the corrections were found after --fov-shift, which a copy does not hold")
        if any(edit.shift is not None for edit in edits) and not source.holds_trajectory:
            self._plan_trajectory(output)
        further = [*self._new, *([self._edited[-1]] if self._edited else [])]
        self.files = with_headers(*dict.fromkeys([output, *source.companions(output), *further]))

    def _plan_trajectory(self, output: Path) -> None:
        source, stem = self._source, f"{split_suffix(output)[0]}_traj"
        if (array := source.trajectory_array()) is not None:
            file, name = array
            inside = file.path.samefile(source.path)
            if (values := self._corrected_array(file.read(name))) is not None:
                target = output if inside else output.with_name(stem + file.path.suffix)
                self._edited = file, name, values, target
                self.advice = [f"The corrected trajectory is {target}, in the layout of the old one."] * (not inside)
                return
            if source.options.traj is None:
                raise NoWayBackError(f"several frames or slices share {name}, and their corrected trajectories differ")
        path = output.with_name(stem + (source.suffix if source.suffix in (".cfl", ".mat") else ".npy"))
        for edit in self._edits:
            if edit.correction is not None and edit.shift is not None:
                self._new[target := part_path(path, edit.part)] = edit
                words = [f"--traj {target} --img-shape", *map(str, edit.correction.blank.img_shape)]
                words += ["--part"] * bool(edit.part) + [f"{name}={number}" for name, number in edit.part.items()]
                self.advice.append(f"The corrected trajectory is in cycles per field of view: {' '.join(words)}.")

    def _corrected_array(self, stored: np.ndarray) -> np.ndarray | None:
        """None if one of its entries would need two values."""
        numbers = np.stack([stored.real, stored.imag], axis=-1, dtype=float).ravel()
        shifts, tolerance = np.full(len(numbers), np.nan), SAME_PLACE * np.nanmax(np.abs(numbers))
        for edit in self._edits:
            places, slots = self._source.trajectory_places(edit.part)
            shift = np.zeros(places.shape) if edit.shift is None else edit.shift_in_units_of(numbers[places], slots)
            earlier = shifts[places]
            shifts[places] = shift
            if any((np.abs(other - shift) > tolerance).any() for other in (earlier, shifts[places])):
                return None
        real, imag = np.moveaxis(np.nan_to_num(shifts).reshape(*stored.shape, 2), -1, 0)
        shift = real + 1j * imag if np.iscomplexobj(stored) else real
        return np.where(shift == 0, stored, stored + shift)

    def write(self, folder: Path) -> None:
        """Write the `files` under their names into this folder."""
        copy = folder / self.files[0].name
        self._source.write_edited(copy, self._edits)
        if self._edited is not None:
            file, name, values, target = self._edited
            if target == self.files[0]:
                replace_array(copy, name, values)
            else:
                with file.edited_copy(folder / target.name, name) as array:
                    array[...] = values
        for path, edit in self._new.items():
            assert edit.correction is not None
            coord = self._source.as_trajectory(edit.part, edit.correction.blank.coord + edit.shift)
            _write_trajectory(folder / path.name, coord)


def _write_trajectory(path: Path, coord: np.ndarray) -> None:
    if path.suffix == ".cfl":
        bart.write_trajectory(path, coord.reshape(len(coord), -1, *coord.shape[-2:]))
    elif path.suffix == ".mat":
        from .formats import matlab

        matlab.write_arrays(path, {"coord": coord})
    else:
        np.save(path, coord)
