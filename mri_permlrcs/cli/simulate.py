"""The `simulate` command."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..simulate.choices import ANGLE_RULES, COIL_ARRAYS, FAULTS, PHANTOM_NAMES, REVERSALS, SAMPLINGS
from ..simulate.recipe import KEY_TYPES, SERIES_SUFFIXES, read_recipe
from .options import add_reading_options, read_options

if TYPE_CHECKING:
    import numpy as np

    from ..scan import Geometry
    from ..simulate.scan import Simulation
    from ..simulate.scramble import Scrambled


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "simulate",
        help="make a scan with chosen errors, from a phantom, your own images or your own k-space",
        description="Make a scan with chosen errors (by default none), and save the truth beside it as NAME.truth.npz.",
    )
    parser.add_argument(
        "source",
        nargs="?",
        default=PHANTOM_NAMES[0],
        metavar="SOURCE",
        help="heart (default), perfusion or relaxation; a NIfTI or .npy series of images; a .toml recipe, whose "
        "settings the options override; or a scan in any format that check reads, which only gets the errors",
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="SCAN", help=".npz, .h5, .cfl or .mat")
    parser.add_argument("--clean", action="store_true", help="also write the scan without its errors, as NAME.clean.*")
    parser.add_argument("--force", action="store_true", help="replace existing outputs")
    parser.add_argument("--seed", type=int, metavar="N", help="fixes every random choice (default: 0)")

    option = parser.add_argument_group("series").add_argument
    option("--shape", type=int, nargs=2, metavar=("NY", "NX"), help="a phantom's size (default: 128 128)")
    option("--frames", type=int, metavar="N", help="default: 32 for a phantom, all of a file")
    option("--rank", type=int, metavar="R", help="cut the series to exactly this rank")
    option("--texture", type=float, metavar="F", help="a fixed fine grain of this relative size, such as 0.1")
    option("--series-snr", type=float, metavar="DB", help="noise in the truth itself, new in each frame")

    option = parser.add_argument_group("phase and contrast").add_argument
    option("--rough-phase", type=float, metavar="DEG", help="standard deviation of a fixed, uneven phase")
    option("--flow-phase", type=float, metavar="DEG", help="peak of a pulsing phase in the blood")
    option("--breathing-phase", type=float, metavar="DEG", help="peak of a phase that comes and goes with breathing")
    option("--fat-phase", type=float, metavar="DEG", help="of fat against water; 180 is opposed phase")
    option("--echo-spacing", type=float, metavar="MS", help="the frames are gradient echoes this far apart")
    option("--inversion-spacing", type=float, metavar="MS", help="the frames follow an inversion, this far apart")

    option = parser.add_argument_group("acquisition").add_argument
    option("--sampling", metavar="NAME", help=f"{', '.join(SAMPLINGS)} (default: radial, at the golden angle)")
    option("--readouts", type=int, metavar="N", help="in a frame (default: 24 spokes, 8 arms, a quarter of the lines)")
    option("--acceleration", type=int, metavar="R", help="with --sampling lines: every R-th line, not a random draw")
    option("--time-interleaved", action="store_true", default=None, help="those lines move on by one in each frame")
    option("--calibration-lines", type=int, metavar="N", help="central lines embedded among them in every frame")
    option("--reference-lines", type=int, metavar="N", help="add a separate reference scan of N central lines")
    option("--partial-echo", type=float, metavar="F", help="the share of each readout that is measured (default: 1)")
    option("--oversampling", type=int, metavar="N", help="of the readout (default: 1; scanners use 2)")
    option("--phase-fov", type=float, metavar="F", help="the share of the rows in the field of view; the rest folds in")
    option("--fine-grid", type=int, metavar="N", help="take the samples from a grid N times as fine as the image's")

    option = parser.add_argument_group("coils and noise").add_argument
    option("--coils", type=int, metavar="N", help="default: 8")
    option("--coil-array", metavar="NAME", help=f"{', '.join(COIL_ARRAYS)} (default: ring)")
    option("--snr", type=float, metavar="DB", help="default: 30; inf for no noise")
    option("--noise-correlation", type=float, metavar="F", help="between neighbouring coils; adds a noise scan")
    option("--noise-spread", type=float, metavar="DB", help="from the quietest coil to the noisiest; adds a noise scan")

    option = parser.add_argument_group("errors").add_argument
    option("--block-size", type=int, metavar="S", help="shuffle within blocks of S")
    option("--share", type=float, metavar="F", help="shuffle only this share of the blocks (default: 1)")
    option("--unit", choices=("readout", "sample"), help="what is shuffled (default: readout)")
    option("--per-frame", action="store_true", default=None, help="a new shuffle in each frame")
    option("--order", metavar="NAME", help="centric, interleaved or echo-train; inverse-NAME for its inverse")
    option("--reverse", choices=REVERSALS, help="store the odd lines, or the odd frames, backwards")
    option("--offset", type=int, choices=(-1, 0, 1), help="shift the reversed readouts by a sample")
    option("--fault", metavar="NAME", help=f"an error that is no permutation: {', '.join(FAULTS)}")
    option(
        "--fault-size",
        type=float,
        metavar="X",
        help="degrees of wrong-angle (default: 3), samples of gradient-delay (1), or share of stuck-counter (0.5)",
    )

    option = parser.add_argument_group("faults that recon and repair correct, alone or mixed").add_argument
    option("--delay", type=float, nargs="+", metavar="SAMPLES", help="the gradients' lag: X Y, for spokes also CROSS")
    option("--angle-step", type=float, metavar="DEG", help="by which the readouts really turn")
    option("--angle-rule", metavar="NAME", help=f"the same by name: {ANGLE_RULES}")
    option("--skipped-steps", type=int, metavar="N", help="readouts that are played before each frame and not recorded")
    option("--lost-readouts", type=int, metavar="N", help="they never reach the file, and all later labels slip")
    option("--extra-readouts", type=int, metavar="N", help="they are stored twice, and all later labels slip")
    option("--ghost-shift", type=float, metavar="SAMPLES", help="of EPI lines of the other polarity")
    option("--ghost-phase", type=float, metavar="DEG", help="of those lines")
    option("--shots", type=int, metavar="N", help="the polarity changes every N lines (default: 1)")
    option("--readout-phase", type=float, metavar="DEG", help="standard deviation of a random phase of each readout")
    option("--eddy-phase", type=float, metavar="DEG", help="of a spoke along x; it follows the cosine of the angle")
    option("--spikes", type=int, metavar="N", help="samples that get a spike")
    option("--noise-readouts", type=int, metavar="N", help="readouts that hold only noise")
    add_reading_options(parser, "reading a scan")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..io import save
    from ..io.atomic import atomic_outputs, check_outputs
    from ..io.containers import files_of
    from ..io.formats.npz import write_arrays

    settings = _settings(args)
    series = settings.pop("series")
    inputs = files_of(*(name for name in (args.source, series, args.traj, args.maps) if name not in PHANTOM_NAMES))
    suffix = save.scan_suffix(args.output)
    truth_path, clean_path = (
        args.output.with_name(args.output.stem + end) for end in (".truth.npz", f".clean{suffix}")
    )
    check_outputs(args.output, truth_path, *([clean_path] if args.clean else []), force=args.force, inputs=inputs)
    simulation = _scrambled(args, settings) if _is_scan(args) else _simulated(series, settings, args)

    scans = {args.output: simulation.scan} | ({clean_path: simulation.clean} if args.clean else {})
    files = [*(file for path, scan in scans.items() for file in save.scan_files(path, scan)), truth_path]
    with atomic_outputs(*files, force=args.force, inputs=inputs) as drafts:
        for path, scan in scans.items():
            save.write_scan(drafts[0].with_name(path.name), scan)
        write_arrays(drafts[-1], simulation.truth_arrays())
    print(_summary(simulation, settings))
    print("Wrote", ", ".join(map(str, files)))
    return 0


def _is_scan(args: argparse.Namespace) -> bool:
    """A .npy file holds images, unless --axes names the axes of k-space."""
    from ..io.containers import data_file

    name = args.source.lower()
    if args.source in PHANTOM_NAMES or name.endswith(".toml") or not data_file(args.source).is_file():
        return False
    return args.axes is not None if name.endswith(".npy") else not name.endswith(SERIES_SUFFIXES)


def _simulated(series: Any, settings: dict[str, Any], args: argparse.Namespace) -> "Simulation":
    from ..io.source import ReadOptions
    from ..simulate.scan import simulate_scan

    if series not in PHANTOM_NAMES:
        series, settings["geometry"] = read_source(Path(series))
    if read_options(args) != ReadOptions():
        raise InputError(f"the options for reading a scan do not apply to {args.source}; k-space in .npy needs --axes")
    return simulate_scan(series, **settings)


def _scrambled(args: argparse.Namespace, settings: dict[str, Any]) -> "Scrambled":
    from ..io.load import read_one
    from ..simulate.scramble import DEFAULTS, scramble

    scan = read_one(args.source, read_options(args))
    if others := [f"--{name.replace('_', '-')}" for name in settings if name not in DEFAULTS]:
        raise InputError(f"{args.source} is measured already, so it can only be given errors; leave out {others[0]}")
    for warning in scan.warnings:
        print(f"mri-permlrcs: warning: {warning}", file=sys.stderr)
    for note in scan.notes:
        print(note)
    return scramble(scan, **DEFAULTS | settings)


def read_source(path: Path) -> "tuple[np.ndarray, Geometry | None]":
    """The user's own series, frames first, and its geometry if the file has one."""
    from ..io.containers import read_array
    from ..io.formats.nifti import read_series

    if not path.is_file():
        raise InputError(f"{path} is neither a phantom ({', '.join(PHANTOM_NAMES)}) nor a file")
    if not path.name.lower().endswith(SERIES_SUFFIXES):
        raise InputError(f"{path}: a series must be {', '.join(SERIES_SUFFIXES)}, and a recipe .toml")
    return (read_array(path), None) if path.suffix.lower() == ".npy" else read_series(path)


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    is_recipe = Path(args.source).suffix.lower() == ".toml"
    settings = read_recipe(Path(args.source)) if is_recipe else {"series": args.source}
    return settings | {name: value for name, value in vars(args).items() if name in KEY_TYPES and value is not None}


def _summary(simulation: "Simulation | Scrambled", settings: dict[str, Any]) -> str:
    from ..scan import by
    from ..simulate.misorder import describe_errors
    from ..simulate.trajectory_faults import TRAJECTORY_FAULTS

    scan = simulation.scan
    fault = settings.get("fault")
    kinds = [each.kind for each in simulation.corrections]
    named = kinds if kinds and fault in TRAJECTORY_FAULTS else [fault, *kinds]
    errors = [error for error in (describe_errors(simulation), *named) if error not in ("none", None)]
    return (
        f"Image {by(scan.geometry.matrix or scan.img_shape)}, frames {scan.frames}, coils {scan.coils}, "
        f"readouts {scan.readouts}, samples {scan.samples}. Errors: {', '.join(map(str, errors)) or 'none'}."
    )
