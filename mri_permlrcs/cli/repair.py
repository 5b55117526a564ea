"""The `repair` command."""

import argparse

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
        "repair",
        help="write the scan in order and corrected, for any other tool",
        description="Write the scan with its samples where they belong and its faults corrected, and FIXED.csv, a "
        "table of stored against true position. A corrected trajectory that has a file of its own goes to FIXED_traj. "
        "A scan that nothing explains is not repaired.",
    )
    add_scan_options(parser)
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o",
        "--output",
        metavar="FIXED",
        required=True,
        help="with the input's suffix, a copy with only the repairs made; .npz, .h5, .cfl or .mat converts the scan",
    )
    output.add_argument("--force", action="store_true", help="replace outputs that exist")
    add_order_only_option(output)
    add_report_option(output)
    add_order_options(parser)
    add_executor_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..batch.repair import RepairBatch
    from ..executors import open_executor

    remote = args.scheduler is not None
    batch = RepairBatch(
        args.scan,
        args.output,
        read_options(args),
        order_options(args),
        correct=not args.order_only,
        force=args.force,
        remote=remote,
        report=args.report,
        jobs=args.jobs or 1,
    )
    with open_executor(jobs=args.jobs, scheduler=args.scheduler) as executor:
        return print_outcomes(batch.run(executor))
