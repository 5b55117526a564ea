"""Options that several commands share."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..io.source import ReadOptions

TRAJ_UNITS = ("cycles-per-fov", "normalized", "radians", "1/m", "1/mm", "rad/m", "rad/mm")
REPEATS = ("average", "last", "frames")


def add_scan_options(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """The positional `scan` (a list if `several`), and the options that say how to read it."""
    parser.add_argument(
        "scan",
        metavar="SCAN",
        nargs="+" if several else None,
        help="k-space: ISMRMRD, BART .cfl, MATLAB .mat, .npy, .npz or Siemens twix",
    )
    add_reading_options(parser, "reading")


def add_reading_options(parser: argparse.ArgumentParser, title: str) -> None:
    group = parser.add_argument_group(title)
    group.add_argument(
        "--axes",
        metavar="NAMES",
        help="the array's axes in order, such as readout,ky,coil,frame; also kz, slice, contrast, complex",
    )
    group.add_argument(
        "--variable", metavar="NAME", help="the k-space array, in a file that holds several; REAL,IMAG joins two"
    )
    group.add_argument(
        "--traj",
        metavar="FILE",
        help="the trajectory: FILE, FILE:VARIABLE, a Pulseq .seq, or radial for spokes of unknown angles",
    )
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
    group.add_argument(
        "--fov", type=float, nargs="+", metavar="MM", help="the field of view, as X [Y [Z]] (default: from the file)"
    )
    group.add_argument(
        "--fov-shift",
        type=_shift,
        nargs="+",
        metavar="MM",
        help="move the field of view by X [Y [Z]], or to the position in the file with the word header",
    )
    group.add_argument(
        "--part",
        type=_counter_value,
        nargs="+",
        metavar="NAME=N",
        help="only the scans with these counters, such as slice=3 (default: all)",
    )
    group.add_argument("--skip", type=int, default=0, metavar="N", help="leave out the first N imaging readouts")
    group = parser.add_argument_group(f"{title}: frames")
    group.add_argument("--readouts-per-frame", type=int, metavar="N", help="cut a stream into frames of N readouts")
    group.add_argument(
        "--frames-from",
        metavar="COUNTER",
        help="the counter or axis that numbers the frames, such as contrast (default: repetition and phase)",
    )
    group.add_argument(
        "--repeats", choices=REPEATS, help="for acquisitions with the same counters (default: last, if they are few)"
    )


def _shift(word: str) -> float | str:
    try:
        return word if word == "header" else float(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is neither a length in mm nor the word header") from None


def _counter_value(word: str) -> tuple[str, int]:
    name, _, number = word.partition("=")
    if not (name and number.isdecimal()):
        raise argparse.ArgumentTypeError(f"{word!r} is not NAME=N, such as slice=3")
    return name, int(number)


def read_options(args: argparse.Namespace) -> "ReadOptions":
    from ..io.source import ReadOptions

    options = {field.name: getattr(args, field.name) for field in fields(ReadOptions)}
    options["part"] = dict(args.part) if args.part else None
    options["fov_shift"] = "header" if args.fov_shift == ["header"] else args.fov_shift
    return ReadOptions(**options)


def input_files(args: argparse.Namespace) -> list[Path]:
    """Every file that reading the scans opens."""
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


def add_order_only_option(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--order-only", action="store_true", help="restore the order, and correct no delay, angle, phase or spike"
    )


def order_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `check`."""
    return {"block_size": args.block_size, "unit": args.unit, "per_frame": args.per_frame}


def add_report_option(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--report", metavar="FILE.html", help="write a quality report, as one page that opens offline")


def add_executor_options(parser: argparse.ArgumentParser) -> None:
    """`jobs` and `scheduler`, for `open_executor`."""
    group = parser.add_argument_group("parallel work").add_mutually_exclusive_group()
    group.add_argument("--jobs", type=int, metavar="N", help="run N tasks at a time, each in a process of its own")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run the tasks on the Dask cluster at this address")
