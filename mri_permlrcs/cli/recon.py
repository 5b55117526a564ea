"""The `recon` command."""

import argparse

from .options import add_order_options, add_scan_options, load_scan, order_options


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("recon", help="find the order and reconstruct the series")
    add_scan_options(parser)
    add_order_options(parser)
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--rank", type=int)
    for flag in ("--force", "--no-repair", "--quick", "--complex"):
        parser.add_argument(flag, action="store_true")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..io.save import save
    from ..mri.app import reconstruct

    options = {"rank": args.rank, "repair": not args.no_repair, "refine": not args.quick}
    result = reconstruct(load_scan(args), **order_options(args), **options)
    save(args.output, result, force=args.force, complex_values=args.complex)
    print(result.finding.describe())
    return 0
