"""The `check` command."""

import argparse
import json
import sys
from pathlib import Path

from ..errors import InputError
from .options import add_order_options, add_report_option, add_scan_options, input_files, order_options, read_options

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
FOUND_SOMETHING = 1
BAD_INPUT = 2


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "check",
        help="is the order wrong, where, and how surely?",
        description="Say whether the scan is in order, misordered or inconsistent, or that the data cannot tell. "
        "Each slice and contrast gets a verdict of its own.",
        epilog="Exit status: 0 in order or cannot tell, 1 misordered or inconsistent, 2 bad input or usage.",
    )
    add_scan_options(parser, several=True)
    add_order_options(parser)
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print one JSON object a line, for each slice or scan")
    output.add_argument("--figure", metavar="FILE", help="draw the order and the confidence, as .png, .pdf or .svg")
    add_report_option(output)
    output.add_argument("--force", action="store_true", help="replace the figure and the report if they exist")
    parser.set_defaults(run=run)


def _tell(kind: str, label: str, sentences: tuple[str, ...]) -> None:
    for sentence in sentences:
        print(f"mri-permlrcs: {kind}: " + f"{label}: " * bool(label) + sentence, file=sys.stderr)


def run(args: argparse.Namespace) -> int:
    from ..batch.report import Report
    from ..batch.tasks import Outcome, answered, list_tasks
    from ..io.atomic import atomic_outputs, check_outputs

    if args.figure is not None:
        if Path(args.figure).suffix.lower() not in FIGURE_SUFFIXES:
            raise InputError(f"--figure must end in one of {', '.join(FIGURE_SUFFIXES)}, not {args.figure}")
        check_outputs(args.figure, force=args.force, inputs=input_files(args))

    report = None if args.report is None else Report(args.report, [*args.scan, args.traj, args.maps], force=args.force)
    scans = list_tasks(args.scan, read_options(args))
    findings = {}
    for task in scans:
        label = task.label
        try:
            scan = task.start(images=report is not None)
            _tell("note", label, scan.notes)
            findings[label] = finding = task.check(scan, **order_options(args), show_pbar=sys.stderr.isatty())
            scan = answered(scan, finding, corrected=False)
            _tell("warning", label, scan.warnings)
        except InputError as error:
            if len(scans) == 1:
                raise
            print(f"mri-permlrcs: error: {label}: {error}", file=sys.stderr)
            if report is not None:
                report.add(task, Outcome.failure(label, error))
            continue
        if args.json:
            print(json.dumps({"scan": label or args.scan[0], **finding.to_dict()}), flush=True)
        else:
            print(f"{label}: " * bool(label) + finding.describe(), flush=True)
        if report is not None:
            report.add_scan(task, scan, finding)

    if report is not None:
        print(*report.write(scans).lines, file=sys.stderr)
    if args.figure is not None and findings:
        from ..report.order import write_order_figure

        with atomic_outputs(args.figure, force=args.force, inputs=input_files(args)) as (draft,):
            write_order_figure(draft, findings)
    if len(findings) < len(scans):
        return BAD_INPUT
    return FOUND_SOMETHING * any(finding.verdict in ("misordered", "inconsistent") for finding in findings.values())
