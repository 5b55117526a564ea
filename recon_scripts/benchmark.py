"""Compare mri-permlrcs with BART and SigPy: error, SSIM, error where the series moves, wall time and peak memory.

We get the scrambled scan, no coil maps and our defaults. BART and SigPy get the scan in order, the true maps and the
best of several weights, and are timed on that weight alone. BART also gets the best of several priors.

    python recon_scripts/benchmark.py -o results                          the built-in phantoms
    python recon_scripts/benchmark.py --physics --curves -o results       those with a scanner's physics
    python recon_scripts/benchmark.py cine.nii.gz -o results --ablation   your series, as lines and as spokes
    python recon_scripts/benchmark.py --measured full.h5 -o results       a third of the lines of your own scan
    python recon_scripts/benchmark.py --scaling -o results
    python recon_scripts/benchmark.py --stars 32 -o results
"""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import cases, methods, scaling, stars, table, tradeoff
from benchmarks.bart_peer import IMAGE_PRIORS, SERIES_PRIORS, Pics, Setting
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
        "no repair), ours-again (a second call in one process), bart (at its best), bart-plain (locally low rank "
        "with a weight of 0.001 and no density weights), sigpy (default: ours, sigpy, and bart if it is installed)",
    )
    option("--physics", action="store_true", help=f"add the recipes {' '.join(cases.PHYSICS_CASES)}")
    option("--measured", type=Path, nargs="+", default=[], metavar="SCAN", help="add fully sampled Cartesian 2D scans")
    option("--curves", action="store_true", help="also draw error against time, from shorter runs of ours and bart")
    option("--ablation", action="store_true", help="also run the variants of benchmarks/ablation.py")
    option("--scaling", nargs="*", choices=scaling.CASES, help="instead, the cost of ten times the data (default: all)")
    option("--stars", type=int, metavar="SLICES", help="instead, a stack of stars beside its slices; it needs Dask")
    for peer in ("bart", "sigpy"):
        option(f"--{peer}-weights", type=float, nargs="+", metavar="W", help="default: search until the best is found")
    option("--bart-priors", nargs="+", choices=SERIES_PRIORS | IMAGE_PRIORS, help="default: all that suit the scan")
    option("--cache", type=Path, metavar="DIR", help="keep the runs of bart here, with their times, and reuse them")
    option("--repeat", type=int, default=1, metavar="N", help="time each method N times and report the median")
    option("--shape", type=int, nargs=2, metavar=("NY", "NX"), help="of the phantoms")
    option("--frames", type=int, metavar="N", help="of the simulated cases")
    option("--coils", type=int, metavar="N", help="of the simulated cases")
    option("--snr", type=float, metavar="DB", help="of the simulated cases")
    args = parser.parse_args()
    if (args.scaling is not None or args.stars) and args.sources:
        parser.error("--scaling and --stars make their own cases; leave out SOURCE")
    args.sources += cases.PHYSICS_CASES * args.physics
    if args.methods is None:
        args.methods = ["ours", *(["bart"] if shutil.which("bart") else []), "sigpy"]
    if {"bart", "bart-plain"} & set(args.methods) and not shutil.which("bart"):
        parser.error("bart is not installed (Debian: apt-get install bart libopenblas0-openmp)")
    if args.ablation:
        from benchmarks.ablation import VARIANTS

        args.methods += VARIANTS
    return args


def each_case(args: argparse.Namespace, folder: Path) -> Iterator[cases.Case]:
    overrides = {name: getattr(args, name) for name in ("shape", "frames", "coils", "snr")}
    overrides = {name: value for name, value in overrides.items() if value is not None}
    for source in args.sources or cases.PHANTOM_CASES * (not args.measured):
        yield from cases.make_cases(source, folder, overrides)
    yield from (cases.measured_case(path, folder) for path in args.measured)


def run_method(method: str, case: cases.Case, pics: Pics | None, folder: Path, args: argparse.Namespace) -> methods.Run:
    def logged(runs: Iterable[methods.Run]) -> Iterator[methods.Run]:
        for run in runs:
            name = f"{case.name}, {method}" + (f", {run.setting}" if run.setting else "")
            print(f"{name}: error {run.scores['error']:.4f} in {run.cost.seconds:.1f} s", file=sys.stderr)
            yield run

    runs: list[methods.Run] = []

    def best_of(peer: Callable[[Setting], methods.Run], priors: dict[str, float]) -> Callable[[], methods.Run]:
        """The best run counts as the first. Returns what repeats it."""
        weights = getattr(args, f"{method}_weights")
        tried = (run for prior, first in priors.items() for run in methods.try_weights(peer, prior, weights, first))
        runs.append(best := min(logged(tried), key=lambda run: run.scores["error"]))
        assert best.setting is not None
        return partial(peer, best.setting)

    if method == "sigpy":
        run_once = best_of(methods.prepare_sigpy(case, folder), methods.SIGPY_PRIORS)
    elif method == "bart-plain" and pics is not None:
        run_once = partial(methods.run_bart, pics, case, methods.PLAIN_BART)
    elif method == "bart" and pics is not None:
        priors = {name: first for name, first in pics.priors.items() if name in (args.bart_priors or pics.priors)}
        run_once = best_of(partial(methods.run_bart, pics, case), priors or pics.priors)
    else:
        run_once = partial(methods.run_ours if method in methods.OURS else methods.run_variant, method, case, folder)
    runs += logged([run_once() for _ in range(max(args.repeat, 1) - len(runs))])
    return sorted(runs, key=lambda run: run.cost.seconds)[len(runs) // 2]


def compare(args: argparse.Namespace) -> int:
    tables, drawing = (args.output / "results.csv", args.output / "results.md"), args.output / "error-against-time.png"
    check_outputs(*tables, *[drawing] * args.curves, force=args.force)
    rows: list[dict[str, Any]] = []
    curves, failures = {}, 0
    with tempfile.TemporaryDirectory() as made, tempfile.TemporaryDirectory() as scratch:
        for case in each_case(args, Path(made)):
            figure, folder = args.output / f"{case.name}.png", Path(scratch)
            check_outputs(figure, force=args.force)
            runs, pics = {}, None
            for method in args.methods:
                try:
                    if method.startswith("bart"):
                        pics = pics or Pics(case, folder, args.cache)
                    runs[method] = run = run_method(method, case, pics, folder, args)
                except MethodFailed as error:
                    print(f"{case.name}, {method}: failed: {error}", file=sys.stderr)
                    failures += 1
                    continue
                rows.append({"case": case.name, "method": method, "setting": run.setting, **run.scores})
                rows[-1] |= run.cost._asdict() | {"frame_rate": len(run.img) / run.cost.seconds}
            # After every case, so that an interruption costs little.
            with atomic_outputs(figure, *tables, force=True) as drafts:
                write_figure(drafts[0], case, runs)
                table.write_csv(drafts[1], rows)
                drafts[2].write_text(table.markdown(rows), encoding="utf-8")
            if args.curves:
                curves[case.name] = tradeoff.curves(case, runs, pics, folder)
                with atomic_outputs(drawing, force=True) as drafts:
                    tradeoff.write_curves(drafts[0], curves)
    print(table.markdown(rows), end="")
    return 1 if failures else 0


def write_lines(path: Path, lines: Iterable[str], *, force: bool) -> int:
    check_outputs(path, force=force)
    text = ""
    for line in lines:
        print(line, flush=True)
        text += f"{line}\n"
    with atomic_outputs(path, force=force) as (draft,):
        draft.write_text(text, encoding="utf-8")
    return 0


def main() -> int:
    args = parse_arguments()
    for source in args.sources:
        cases.check_source(source)
    for folder in filter(None, (args.output, args.cache)):
        folder.mkdir(parents=True, exist_ok=True)
    if args.scaling is not None:
        return write_lines(
            args.output / "scaling.md", scaling.table(args.scaling or list(scaling.CASES)), force=args.force
        )
    if args.stars:
        lines = stars.report(max(args.shape or [192]), args.stars, args.coils or 16, args.frames or 10)
        return write_lines(args.output / "stars.md", lines, force=args.force)
    return compare(args)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (pl.InputError, OSError, MethodFailed) as error:
        print(f"benchmark.py: error: {error}", file=sys.stderr)
        sys.exit(2)
