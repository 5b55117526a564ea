"""Open a scan file of any format."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import InputError, OrderWarning
from ..keywords import as_keywords, keyword_errors
from ..scan import Scan
from .arrays import ArraySource
from .atomic import PathLike
from .containers import data_file, detect_format, open_arrays
from .options import RADIAL
from .source import Part, ReadOptions, Source, describe_part, plain


def load(
    path: PathLike,
    *,
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    traj: PathLike | None = None,
    traj_units: str = "cycles-per-fov",
    img_shape: Sequence[int] | None = None,
    maps: PathLike | None = None,
    part: Part | None = None,
    fov: float | Sequence[float] | None = None,
    fov_shift: str | Sequence[float] | None = None,
    readouts_per_frame: int | None = None,
    frames_from: str | None = None,
    repeats: str | None = None,
    skip: int = 0,
) -> Scan:
    """Read a scan from ISMRMRD, BART, MATLAB, .npy, .npz or Siemens twix. The content tells the format.

    The scan's `notes` say what was assumed or left out. Its `warnings` are also issued, as `OrderWarning`.

    Args:
        axes: the names of an array's axes in order, such as "readout,ky,coil,frame".
        variable: the array of k-space, or the ISMRMRD dataset, in a file that holds several. "REAL,IMAG" joins two.
        traj: the trajectory's file, as FILE or FILE:VARIABLE, or a Pulseq sequence. Without one, an array is a grid.
            "radial" takes the readouts for full spokes, whose angle rule the check then finds.
        traj_units: "cycles-per-fov", "normalized" (up to 0.5), "radians" (up to pi), "1/m", "1/mm", "rad/m"
            or "rad/mm".
        img_shape: the image size for a trajectory. By default it comes from the file, the maps or the trajectory.
        maps: the file of coil maps, as FILE or FILE:VARIABLE.
        part: which scan, in a file that holds several, such as {"slice": 3} or {"slice": 3, "contrast": 0}.
        fov: the field of view in mm, as one length, (x, y) or (x, y, z), in place of the file's.
        fov_shift: move the field of view by (x, y[, z]) mm, or to the position in the file's "header".
        readouts_per_frame: cut the readouts, in the order of the file, into frames of so many.
        frames_from: the one counter or axis that numbers the frames, such as "contrast".
        repeats: acquisitions with the same counters are merged by "average", give way to the "last", or are "frames".
        skip: leave out so many imaging readouts at the start of the file.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load takes a path, not {type(path).__name__}; for an array, see Scan and scan_from_grid")
    with keyword_errors():
        options = ReadOptions(
            axes=axes,
            variable=variable,
            traj=traj,
            traj_units=traj_units,
            img_shape=img_shape,
            maps=maps,
            part=part,
            fov=fov,
            fov_shift=fov_shift,
            readouts_per_frame=readouts_per_frame,
            frames_from=frames_from,
            repeats=repeats,
            skip=skip,
        )
        return for_python(read_one(path, options))


def read_one(path: PathLike, options: ReadOptions) -> Scan:
    source = open_source(path, options)
    if len(source.parts) > 1:
        first = source.parts[0]
        example = " ".join(f"{name}={number}" for name, number in first.items())
        series = ", or make a series of them with --frames-from contrast" * ("contrast" in first)
        raise InputError(f"{path} holds {_describe_parts(source.parts)}; choose one, as in --part {example}{series}")
    return source.read(source.parts[0])


def for_python(scan: Scan) -> Scan:
    """The scan with keywords in its notes. Its warnings are issued to the caller of the public function."""
    scan = scan.with_notes([*map(as_keywords, scan.notes)], [*map(as_keywords, scan.warnings)])
    for warning in scan.warnings:
        warnings.warn(warning, OrderWarning, stacklevel=3)
    return scan


def open_source(path: PathLike, options: ReadOptions, *, absolute: bool = False) -> Source:
    """`absolute` paths are for a worker on a cluster, whose working folder is not ours."""
    if absolute:
        traj, maps = (None if name is None else Path(name).absolute() for name in (options.traj, options.maps))
        path, options = Path(path).absolute(), replace(options, traj=RADIAL if options.is_radial else traj, maps=maps)
    with warnings.catch_warnings():  # importing ismrmrd switches on every warning in the process
        source = _source(data_file(path), options)
    wanted = options.part or {}
    matches = [part for part in source.parts if all(part.get(name, 0) == number for name, number in wanted.items())]
    if not matches:
        raise InputError(f"{path} holds {_describe_parts(source.parts)}, and none with {plain(describe_part(wanted))}")
    chosen = set(map(describe_part, matches))
    source.parts, source.unchosen = matches, [part for part in source.parts if describe_part(part) not in chosen]
    return source


def _source(path: Path, options: ReadOptions) -> Source:
    match detect_format(path):
        case "twix":
            from .formats.twix import TwixSource

            return TwixSource(path, options)
        case "stream":
            from .formats.mrd_stream import MrdStreamSource

            return MrdStreamSource(path, options)
    file = open_arrays(path)
    if groups := getattr(file, "acquisition_groups", None):
        from .formats.mrd import MrdHdf5Source

        return MrdHdf5Source(file, groups, options)
    return ArraySource(file, options)


def _describe_parts(parts: list[Part]) -> str:
    if len(parts) == 1:
        return "one scan"
    return f"{len(parts)} scans, from {describe_part(parts[0])} to {describe_part(parts[-1])}"
