"""What the user says about a file."""

import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ..errors import InputError, require_count
from ..scan import finite_array
from .atomic import PathLike

Part = dict[str, int]  # the counters that tell a scan from the others in its file, such as {"slice": 3}

CYCLES_PER_PIXEL = {"normalized": 1.0, "radians": 1 / (2 * math.pi)}
CYCLES_PER_MM = {"1/m": 1e-3, "1/mm": 1.0, "rad/m": 1e-3 / (2 * math.pi), "rad/mm": 1 / (2 * math.pi)}
UNITS = ("cycles-per-fov", *CYCLES_PER_PIXEL, *CYCLES_PER_MM)
USER_COUNTERS = tuple(f"user{number}" for number in range(8))
COUNTERS = ("repetition", "phase", "contrast", "set", "slice", "average", "segment", *USER_COUNTERS)
COUNTER_SYNONYMS = {  # the names of array axes, and Pulseq's labels
    "frame": "repetition",
    "echo": "contrast",
    "rep": "repetition",
    "phs": "phase",
    "eco": "contrast",
    "slc": "slice",
    "avg": "average",
    "seg": "segment",
}
REPEATS = ("average", "last", "frames")
FROM_HEADER = "header"
RADIAL = "radial"
ALWAYS_IN_FINGERPRINT = ("axes", "variable", "traj", "traj_units", "img_shape", "maps")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `load`, checked."""

    axes: str | Sequence[str] | None = None
    variable: str | None = None
    traj: PathLike | None = None
    traj_units: str = "cycles-per-fov"
    img_shape: Sequence[int] | None = None
    maps: PathLike | None = None
    part: Part | None = None
    fov: float | Sequence[float] | None = None
    fov_shift: str | Sequence[float] | None = None
    readouts_per_frame: int | None = None
    frames_from: str | None = None
    repeats: str | None = None
    skip: int = 0

    def __post_init__(self) -> None:
        _check_choice("traj_units", self.traj_units, UNITS)
        _check_choice("repeats", self.repeats, (*REPEATS, None))
        _check_choice("frames_from", self.frame_counter, (*COUNTERS, None))
        if self.readouts_per_frame is not None:
            require_count("readouts_per_frame", self.readouts_per_frame)
            if self.frames_from is not None or self.repeats == "frames":
                other = "--repeats frames" if self.frames_from is None else "--frames-from"
                raise InputError(f"--readouts-per-frame and {other} each say what a frame is; give only one")
        if self.is_radial and self.traj_units != UNITS[0]:
            raise InputError("--traj radial makes the spokes itself, so it takes no --traj-units")
        if self.skip != 0:
            require_count("skip", self.skip)
        if self.fov is not None and not (_lengths("fov", self.fov) > 0).all():
            raise InputError(f"fov must be positive, not {self.fov}")
        if self.fov_shift is not None and not self.shifts_to_header:
            _lengths("fov_shift", self.fov_shift)

    @property
    def frame_counter(self) -> str | None:
        """`frames_from` under ISMRMRD's name."""
        name = None if self.frames_from is None else str(self.frames_from).strip().lower()
        return COUNTER_SYNONYMS.get(name or "", name)

    @property
    def is_radial(self) -> bool:
        return names_no_file(self.traj)

    @property
    def sets_frames(self) -> bool:
        return any(value is not None for value in (self.readouts_per_frame, self.frames_from, self.repeats))

    @property
    def shifts_to_header(self) -> bool:
        return isinstance(self.fov_shift, str) and self.fov_shift == FROM_HEADER

    def field_of_view(self, own: Sequence[float] | np.ndarray = (0, 0, 0)) -> np.ndarray:
        """(z, y, x) in mm: the user's, and the file's `own` for the rest. One length serves x and y. 0 is unknown."""
        fov = np.array(own, float)
        if self.fov is not None:
            stated = _lengths("fov", self.fov)
            fov[-max(len(stated), 2) :] = stated[::-1]
        return fov

    def fingerprint(self) -> dict[str, Any]:
        """What decides how a part is read. An option at its default must not make finished results look stale."""
        defaults: dict[str, Any] = {field.name: field.default for field in fields(self)}
        return {
            name: value
            for name, value in asdict(self).items()
            if name in ALWAYS_IN_FINGERPRINT or (name != "part" and not np.array_equal(value, defaults[name]))
        }


def names_no_file(traj: object) -> bool:
    """Whether it is the word radial. A file or BART pair of that name comes first, as it always did."""
    is_word = isinstance(traj, str) and traj == RADIAL
    return is_word and not any(os.path.isfile(RADIAL + suffix) for suffix in ("", ".cfl", ".CFL"))


def _check_choice(name: str, value: object, choices: Sequence[str | None]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(filter(None, choices))}, not {value!r}")


def _lengths(name: str, values: Any) -> np.ndarray:
    lengths = np.atleast_1d(finite_array(name, values, np.float64))
    if lengths.shape not in ((1,), (2,), (3,)):
        raise InputError(f"{name} must be one to three lengths in mm, as X [Y [Z]], not {lengths.ravel()[:6].tolist()}")
    return lengths
