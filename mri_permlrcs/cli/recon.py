"""The `recon` command."""

import argparse
import math

from ..errors import InputError, require_weight
from .options import (
    add_executor_options,
    add_order_only_option,
    add_order_options,
    add_report_option,
    add_scan_options,
    order_options,
    read_options,
)
from .outcomes import print_outcomes


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "recon",
        help="find the order, correct other faults, and reconstruct the series",
        description="Find the order of the readouts, correct faults such as gradient delays and EPI ghosts, "
        "reconstruct the series, and write it with a JSON sidecar. "
        "Each slice and contrast gets files of its own. If there are several, running the same command again skips "
        "those that are finished. A single scan is never skipped, and any output in the way needs --force.",
    )
    add_scan_options(parser, several=True)
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        required=True,
        help=".nii, .nii.gz, .npz, .cfl or .mat; for several scans, a folder or a name that holds {name}",
    )
    output.add_argument("--force", action="store_true", help="do everything again, and replace outputs that exist")
    add_report_option(output)
    output.add_argument("--complex", action="store_true", help="write complex NIfTI, not magnitudes")
    output.add_argument(
        "--voxel-size", type=_positive, nargs="+", metavar="MM", help="X Y [Z], in place of what the scan states"
    )
    output.add_argument("--frame-time", type=_positive, metavar="SECONDS", help="in place of what the scan states")
    add_order_options(parser)
    method = parser.add_argument_group("reconstruction")
    method.add_argument("--no-repair", action="store_true", help="trust the scan as it is stored, and change nothing")
    add_order_only_option(method)
    method.add_argument("--rank", type=int, metavar="R", help="the rank of the low-rank stage (default: from the data)")
    method.add_argument("--max-iter", type=int, metavar="N", help="iterations of the refinement (default: automatic)")
    method.add_argument(
        "--lamda",
        type=float,
        metavar="X",
        help="the strength of the prior: below 1 keeps more texture and noise, and 0 is least squares (default: 1)",
    )
    method.add_argument("--quick", action="store_true", help="stop after the low-rank stage")
    add_executor_options(parser)
    parser.set_defaults(run=run)


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def run(args: argparse.Namespace) -> int:
    from ..batch.recon import ReconBatch, ReconOptions
    from ..executors import open_executor

    if args.voxel_size is not None and len(args.voxel_size) not in (2, 3):
        raise InputError(f"--voxel-size takes X Y or X Y Z, not {len(args.voxel_size)} numbers")
    method = {"rank": args.rank, "max_iter": args.max_iter, "repair": not args.no_repair, "refine": not args.quick}
    if args.lamda is not None:  # an option that is left out must not change the fingerprint of a rerun
        method["lamda"] = require_weight("--lamda", args.lamda)
    if args.order_only:
        method["correct"] = False
    options = ReconOptions(
        method=order_options(args) | method,
        complex_values=args.complex,
        voxel_size=args.voxel_size,
        frame_time=args.frame_time,
    )
    remote = args.scheduler is not None
    batch = ReconBatch(
        args.scan,
        args.output,
        read_options(args),
        options,
        force=args.force,
        remote=remote,
        report=args.report,
        jobs=args.jobs or 1,
    )
    with open_executor(jobs=args.jobs, scheduler=args.scheduler) as executor:
        return print_outcomes(batch.run(executor))
