"""The `demo` command."""

import argparse
import sys
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

FILES = ("demo.nii.gz", "demo.gif", "demo.png")
SHAPE, FRAMES, COILS, SPOKES, BLOCK_SIZE = (96, 96), 40, 4, 24, 6
DELAY = (0.6, 0.25)  # samples along x and y


def add_parser(commands: argparse._SubParsersAction) -> None:
    summary = "simulate, damage, mend and draw a beating heart"
    parser = commands.add_parser("demo", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("demo"), metavar="DIR", help="the folder to write to (default: demo)"
    )
    parser.add_argument("--force", action="store_true", help="replace the files of an earlier demo")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    if args.output.exists() and not args.output.is_dir():
        raise InputError(f"{args.output} is a file; the demo needs a folder")
    made = [folder for folder in (args.output, *args.output.parents) if not folder.exists()]
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        return _demo([args.output / name for name in FILES], args.force)
    finally:
        for folder in made:
            with suppress(OSError):  # it holds the results, unless the demo was stopped
                folder.rmdir()


def _demo(paths: list[Path], force: bool) -> int:
    from ..io.atomic import atomic_outputs, check_outputs

    check_outputs(*paths, force=force)

    from ..io.formats.nifti import write_images
    from ..recon.app import reconstruct_quietly
    from ..report.animation import write_animation
    from ..report.sheet import write_sheet
    from ..simulate.scan import simulate_scan
    from ..simulate.score import matched_magnitude

    title = (
        f"A beating heart: {COILS} coils, {SPOKES} golden-angle spokes a frame, shuffled in blocks of {BLOCK_SIZE}, "
        "with a gradient delay"
    )
    print(title, file=sys.stderr)
    truth = simulate_scan(
        "heart", shape=SHAPE, frames=FRAMES, coils=COILS, readouts=SPOKES, block_size=BLOCK_SIZE, delay=DELAY
    )
    print("Reconstructing the scan as it is stored", file=sys.stderr)
    unrepaired = reconstruct_quietly(truth.scan, repair=False, max_iter=12, show_pbar=sys.stderr.isatty())
    print("Finding the order and the delay, and reconstructing with both mended", file=sys.stderr)
    repaired = reconstruct_quietly(truth.scan, show_pbar=sys.stderr.isatty())

    before, after = truth.score(unrepaired), truth.score(repaired)
    delay = next((fault.values for fault in repaired.finding.corrections if fault.kind == "gradient delay"), {})
    found_delay = [delay.get(f"{axis}_samples", 0.0) for axis in "xy"]
    series = {
        "Truth": abs(truth.img),
        f"Unrepaired: {before['error']:.0%} NRMSE": matched_magnitude(truth.img, unrepaired.img),
        f"Repaired: {after['error']:.1%} NRMSE": matched_magnitude(truth.img, repaired.img),
    }
    with atomic_outputs(*paths, force=force) as (images, animation, sheet):
        write_images(images, repaired.img, repaired.geometry)
        write_animation(animation, series, frame_time=repaired.geometry.frame_time or 0.1)
        write_sheet(
            sheet,
            series,
            title=title,
            true_perm=truth.perm,
            found_perm=repaired.perm,
            block_size=BLOCK_SIZE,
            history=repaired.history,
            delays=(DELAY, found_delay),
        )
    print(repaired.finding.describe())
    print(
        f"Against the truth, {after['readouts_right']:.0%} of the readouts are in the right place, "
        f"the delay is within {max(abs(a - b) for a, b in zip(DELAY, found_delay, strict=True)):.4f} samples, "
        f"and the error (NRMSE) fell from {before['error']:.1%} to {after['error']:.1%}."
    )
    print("Wrote", ", ".join(map(str, paths)))
    return 0
