"""Open a scan file of any format."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..scan import Scan
from .arrays import ArraySource
from .atomic import PathLike
from .containers import data_file, detect_format, open_arrays
from .source import Part, ReadOptions, Source, describe_part
from .trajectory import UNITS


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
) -> Scan:
    """Read a scan from ISMRMRD, BART, MATLAB, .npy, .npz or Siemens twix. The content tells the format.

    Args:
        axes: the names of an array's axes in order, such as "readout,ky,coil,frame".
        variable: the array of k-space, or the ISMRMRD dataset, in a file that holds several.
        traj: the trajectory's file, as FILE or FILE:VARIABLE. Without one, an array is a zero-filled grid.
        traj_units: "cycles-per-fov", "normalized" (up to 0.5), "radians" (up to pi), "1/m", "1/mm", "rad/m"
            or "rad/mm".
        img_shape: the image size for a trajectory. By default it comes from the file, the maps or the trajectory.
        maps: the file of coil maps, as FILE or FILE:VARIABLE.
        part: which scan, in a file that holds several, such as {"slice": 3} or {"slice": 3, "contrast": 0}.
    """
    options = ReadOptions(
        axes=axes, variable=variable, traj=traj, traj_units=traj_units, img_shape=img_shape, maps=maps
    )
    source = open_source(path, options)
    wanted = (part or {}).items()
    matches = [found for found in source.parts if all(found.get(name, 0) == number for name, number in wanted)]
    if len(matches) != 1:
        held = f"{len(source.parts)} scans, from {describe_part(source.parts[0])} to {describe_part(source.parts[-1])}"
        raise InputError(
            f"{path} holds {held if source.parts[0] else 'one scan'}; choose one, as in part={source.parts[0]}"
        )
    return source.read(matches[0])


def open_source(path: PathLike, options: ReadOptions, *, absolute: bool = False) -> Source:
    """`absolute` paths are for a worker on a cluster, whose working folder is not ours."""
    if absolute:
        traj, maps = (None if name is None else Path(name).absolute() for name in (options.traj, options.maps))
        path, options = Path(path).absolute(), replace(options, traj=traj, maps=maps)
    if options.traj_units not in UNITS:
        raise InputError(f"traj_units must be one of {', '.join(UNITS)}, not {options.traj_units!r}")
    path = data_file(path)
    if detect_format(path) == "twix":
        with warnings.catch_warnings():  # importing ismrmrd switches on every warning in the process
            from .formats.twix import TwixSource

        return TwixSource(path, options)
    file = open_arrays(path)
    if groups := getattr(file, "acquisition_groups", None):
        with warnings.catch_warnings():
            from .formats.mrd import MrdSource

        return MrdSource(file, groups, options)
    return ArraySource(file, options)
