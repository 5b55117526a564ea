"""Compare mri-permlrcs with BART and SigPy: error, SSIM, error where the series moves, wall time and peak memory.

We get the scrambled scan, no coil maps and our defaults. BART and SigPy get the clean scan, the true maps and the best
of several weights, and are timed on that weight alone.

    python recon_scripts/benchmark.py -o results                          the built-in phantoms
    python recon_scripts/benchmark.py cine.nii.gz -o results --ablation   your series, as lines and as spokes
    python recon_scripts/benchmark.py --scaling -o results
"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from benchmarks import cases, methods, table
from benchmarks.figure import write_figure
from benchmarks.process import MethodFailed

import mri_permlrcs as pl
from mri_permlrcs.io.atomic import atomic_outputs, check_outputs


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    option = parser.add_argument
    option(
        "sources",
        nargs="*",
        metavar="SOURCE",
        help="a recipe's name or file; a NIfTI or .npy series; or NAME.npz, beside NAME.clean.npz and NAME.truth.npz "
        f"(default: {' '.join(cases.PHANTOM_CASES)})",
    )
    option("-o", "--output", type=Path, required=True, metavar="DIR", help="for results.csv, results.md and figures")
    option("--force", action="store_true", help="replace earlier results")
    option(
        "--methods",
        nargs="+",
        choices=(*methods.OURS, *methods.PEERS),
        metavar="NAME",
        help="ours, ours-quick (low rank alone), ours-block-size (told the block size), ours-clean (clean scan, "
        "no repair), bart, sigpy (default: ours, sigpy, and bart if it is installed; ours alone with --scaling)",
    )
    option("--ablation", action="store_true", help="also run the variants of benchmarks/ablation.py")
    option("--scaling", action="store_true", help="the heart, ten times its frames, and 32 coils at twice the side")
    for peer in methods.PEERS:
        option(f"--{peer}-weights", type=float, nargs="+", metavar="W", help="default: search until the best is found")
    option("--repeat", type=int, default=1, metavar="N", help="time each method N times and report the median")
    option("--shape", type=int, nargs=2, metavar=("NY", "NX"), help="of the phantoms")
    option("--frames", type=int, metavar="N", help="of the simulated cases")
    option("--coils", type=int, metavar="N", help="of the simulated cases")
    option("--snr", type=float, metavar="DB", help="of the simulated cases")
    args = parser.parse_args()
    if args.scaling and args.sources:
        parser.error("--scaling makes its own cases; leave out SOURCE")
    if args.methods is None:
        args.methods = ["ours"] if args.scaling else ["ours", *(["bart"] if shutil.which("bart") else []), "sigpy"]
    if "bart" in args.methods and not shutil.which("bart"):
        parser.error("bart is not installed (Debian: apt-get install bart libopenblas0-openmp)")
    if args.ablation:
        from benchmarks.ablation import VARIANTS

        args.methods += VARIANTS
    return args


def each_case(args: argparse.Namespace, folder: Path) -> Iterator[cases.Case]:
    overrides = {name: getattr(args, name) for name in ("shape", "frames", "coils", "snr")}
    overrides = {name: value for name, value in overrides.items() if value is not None}
    if args.scaling:
        yield from cases.scaling_cases(folder, overrides)
    else:
        for source in args.sources or cases.PHANTOM_CASES:
            yield from cases.make_cases(source, folder, overrides)


def run_method(method: str, case: cases.Case, folder: Path, args: argparse.Namespace) -> methods.Run:
    def logged(runs: Iterable[methods.Run]) -> Iterator[methods.Run]:
        for run in runs:
            name = f"{case.name}, {method}" + (f", weight {run.weight:g}" if run.weight else "")
            print(f"{name}: error {run.scores['error']:.4f} in {run.cost.seconds:.1f} s", file=sys.stderr)
            yield run

    if method in methods.PEERS:
        peer = methods.PEERS[method](case, folder)
        tried = methods.try_weights(peer, getattr(args, f"{method}_weights"), methods.FIRST_WEIGHTS[method])
        best = min(logged(tried), key=lambda run: run.scores["error"])
        runs = [best, *logged(peer(best.weight or 0) for _ in range(args.repeat - 1))]
    else:
        run_once = methods.run_ours if method in methods.OURS else methods.run_variant
        runs = list(logged(run_once(method, case, folder) for _ in range(max(args.repeat, 1))))
    return sorted(runs, key=lambda run: run.cost.seconds)[len(runs) // 2]


def main() -> int:
    args = parse_arguments()
    for source in args.sources:
        cases.check_source(source)
    args.output.mkdir(parents=True, exist_ok=True)
    tables = args.output / "results.csv", args.output / "results.md"
    check_outputs(*tables, force=args.force)
    rows: list[dict[str, Any]] = []
    failures = 0
    with tempfile.TemporaryDirectory() as made, tempfile.TemporaryDirectory() as scratch:
        for case in each_case(args, Path(made)):
            figure = args.output / f"{case.name}.png"
            check_outputs(figure, force=args.force)
            runs = {}
            for method in args.methods:
                try:
                    runs[method] = run = run_method(method, case, Path(scratch), args)
                except MethodFailed as error:
                    print(f"{case.name}, {method}: failed: {error}", file=sys.stderr)
                    failures += 1
                    continue
                rows.append({"case": case.name, "method": method, "weight": run.weight, **run.scores})
                rows[-1] |= run.cost._asdict()
            # After every case, so that an interruption costs little.
            with atomic_outputs(figure, *tables, force=True) as drafts:
                write_figure(drafts[0], case, runs)
                table.write_csv(drafts[1], rows)
                drafts[2].write_text(table.markdown(rows), encoding="utf-8")
    print(table.markdown(rows), end="")
    return 1 if failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (pl.InputError, OSError) as error:
        print(f"benchmark.py: error: {error}", file=sys.stderr)
        sys.exit(2)
