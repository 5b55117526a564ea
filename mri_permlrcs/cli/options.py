"""Options that several commands share."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..io.source import ReadOptions
    from ..scan import Scan

TRAJ_UNITS = ("cycles-per-fov", "normalized", "radians", "1/m", "1/mm", "rad/m", "rad/mm")


def add_scan_options(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """The positional `scan` (a list if `several`), and the options that say how to read it."""
    parser.add_argument(
        "scan",
        metavar="SCAN",
        nargs="+" if several else None,
        help="k-space: ISMRMRD, BART .cfl, MATLAB .mat, .npy, .npz or Siemens twix",
    )
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--axes",
        metavar="NAMES",
        help="the array's axes in order, such as readout,ky,coil,frame; also kz, slice, contrast",
    )
    group.add_argument("--variable", metavar="NAME", help="the k-space array, in a file that holds several")
    group.add_argument("--traj", metavar="FILE", help="the trajectory, as FILE or FILE:VARIABLE")
    group.add_argument(
        "--traj-units",
        choices=TRAJ_UNITS,
        default=TRAJ_UNITS[0],
        metavar="UNIT",
        help="cycles-per-fov (default), normalized (up to 0.5), radians (up to pi), 1/m, 1/mm, rad/m or rad/mm",
    )
    group.add_argument(
        "--img-shape",
        type=int,
        nargs="+",
        metavar="N",
        help="the image size for a trajectory, as [NZ] NY NX (default: from the file, the maps or the trajectory)",
    )
    group.add_argument("--maps", metavar="FILE", help="coil maps, as FILE or FILE:VARIABLE (default: estimate them)")


def read_options(args: argparse.Namespace) -> "ReadOptions":
    from ..io.source import ReadOptions

    return ReadOptions(**{field.name: getattr(args, field.name) for field in fields(ReadOptions)})


def each_scan(args: argparse.Namespace) -> list[tuple[str, Callable[[], "Scan"]]]:
    """A label, and a function that reads it, for each slice and contrast of each file. A lone scan's label is empty."""
    from ..batch.tasks import list_tasks

    return [(task.label, task.read) for task in list_tasks(args.scan, read_options(args))]


def input_files(args: argparse.Namespace) -> list[Path]:
    """Every file that `each_scan` reads."""
    from ..io.containers import files_of

    return files_of(*args.scan, args.traj, args.maps)


def add_order_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("order")
    group.add_argument(
        "--block-size", type=int, metavar="S", help="readouts are misplaced only within blocks of S (default: find out)"
    )
    group.add_argument(
        "--unit", choices=("readout", "sample"), default="readout", help="what is misplaced (default: readout)"
    )
    group.add_argument("--per-frame", action="store_true", help="each frame has an order of its own")


def order_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `check`."""
    return {"block_size": args.block_size, "unit": args.unit, "per_frame": args.per_frame}


def add_executor_options(parser: argparse.ArgumentParser) -> None:
    """`jobs` and `scheduler`, for `open_executor`."""
    group = parser.add_argument_group("parallel work").add_mutually_exclusive_group()
    group.add_argument("--jobs", type=int, metavar="N", help="run N tasks at a time, each in a process of its own")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run the tasks on the Dask cluster at this address")
