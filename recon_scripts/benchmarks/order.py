"""Measure the order check. Each command prints Markdown tables, as in docs/order-benchmarks.md.

python recon_scripts/benchmarks/order.py map                  success over block size, SNR, coils and frames
python recon_scripts/benchmarks/order.py errors               each kind of error on each trajectory
python recon_scripts/benchmarks/order.py clean                200 scans in which nothing may move
python recon_scripts/benchmarks/order.py shuffle SCAN ...     your own scans, as they are and shuffled
python recon_scripts/benchmarks/order.py time SCAN ...        seconds with and without the block size
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import mri_permlrcs as pl
from mri_permlrcs.repair.finding import CONFIDENT, Finding
from mri_permlrcs.simulate.choices import FAULTS, PHANTOM_NAMES, SAMPLINGS
from mri_permlrcs.solver.permutation import random_permutation

MOST_FRAMES = 32
ERRORS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "blocks of 4": ({"block_size": 4}, {}),
    "a fifth of the blocks of 4": ({"block_size": 4, "share": 0.2}, {}),
    "centric order": ({"order": "centric"}, {}),
    "inverse of an echo train": ({"order": "inverse-echo-train"}, {}),
    "odd readouts reversed, offset 1, blocks of 4": ({"block_size": 4, "reverse": "lines", "offset": 1}, {}),
    "odd frames reversed": ({"reverse": "frames"}, {}),
    "blocks of 4, `--per-frame`": ({"block_size": 4, "per_frame": True}, {"per_frame": True, "block_size": 4}),
    "blocks of 4, `--unit sample`": ({"block_size": 4, "unit": "sample"}, {"unit": "sample", "block_size": 4}),
}


@cache
def phantom(name: str, side: int) -> np.ndarray:
    return pl.simulate_scan(name, shape=(side, side), frames=MOST_FRAMES, sampling="lines", coils=1).img


def trial(side: int, seed: int, frames: int, search: dict[str, Any], **options: Any) -> tuple[Finding, np.ndarray]:
    """The finding on one simulated scan, and which of its readouts are right. The phantom changes with the seed."""
    series = phantom(PHANTOM_NAMES[seed % len(PHANTOM_NAMES)], side)[:frames]
    simulation = pl.simulate_scan(series, seed=seed, **options)
    finding = pl.check(simulation.scan, **search)
    if search.get("unit", "readout") != options.get("unit", "readout"):
        return finding, ~finding.moved
    return finding, (finding.perm == simulation.perm) & (finding.reversed == simulation.reversed)


class Tally:
    """Turns trials into a table's cell, and counts how often a confident readout was wrong."""

    def __init__(self) -> None:
        self.confident = self.wrong = 0

    def cell(self, trials: Iterable[tuple[Finding, np.ndarray]]) -> str:
        shares = []
        for finding, right in trials:
            confident = np.broadcast_to(finding.confidence >= CONFIDENT, right.shape)
            self.confident += int(confident.sum())
            self.wrong += int((confident & ~right).sum())
            shares.append(right.mean())
        return f"{np.floor(100 * np.mean(shares) + 1e-9):.0f}"

    def __str__(self) -> str:
        return f"{self.wrong} of {self.confident} confident positions were wrong."


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(map(str, header)) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def success_map(args: argparse.Namespace) -> None:
    tally, samplings = Tally(), {"radial": 24, "lines": 24, "full": args.side}

    def cells(frames: int, block: int | None, **options: Any) -> str:
        return " / ".join(
            tally.cell(
                trial(args.side, seed, frames, {}, sampling=name, readouts=count, block_size=block or count, **options)
                for seed in range(args.seeds)
            )
            for name, count in samplings.items()
        )

    print(f"Percent of readouts right, as {' / '.join(samplings)}.\n")
    snrs, coils = (-10, 0, 10, 30), (1, 2, 8)
    print_table(
        ["block size (4 coils, 12 frames)", *(f"{snr} dB" for snr in snrs)],
        ([block or "whole frame", *(cells(12, block, snr=snr, coils=4) for snr in snrs)] for block in (2, 4, 8, None)),
    )
    print_table(
        ["frames (blocks of 4, 20 dB)", *(f"{count} coil{'s' * (count > 1)}" for count in coils)],
        ([frames, *(cells(frames, 4, snr=20, coils=count) for count in coils)] for frames in (1, 4, 12, MOST_FRAMES)),
    )
    print(tally)


def errors(args: argparse.Namespace) -> None:
    tally, samplings = Tally(), ("radial", "fixed-radial", "spiral", "lines", "full")

    def trials(search: dict[str, Any], **options: Any) -> list[tuple[Finding, np.ndarray]]:
        return [trial(args.side, seed, 12, search, **options) for seed in range(args.seeds)]

    def flagged(fault: str, sampling: str) -> str:
        if sampling not in FAULTS[fault]:
            return ""
        findings = [finding for finding, _ in trials({}, sampling=sampling, fault=fault)]
        moved = sum(bool((finding.moved | finding.reversed).any()) for finding in findings)
        return str(sum(finding.verdict == "inconsistent" for finding in findings)) + f" ({moved} moved)" * bool(moved)

    print_table(
        ["percent right", *samplings],
        (
            [name, *(tally.cell(trials(search, sampling=sampling, **options)) for sampling in samplings)]
            for name, (options, search) in ERRORS.items()
        ),
    )
    print(tally, end="\n\n")
    print_table(
        [f"called inconsistent, of {args.seeds}", *samplings],
        ([fault, *(flagged(fault, sampling) for sampling in samplings)] for fault in FAULTS),
    )


def clean(args: argparse.Namespace) -> None:
    verdicts: Counter[str] = Counter()
    harmed = 0
    for seed in range(args.count):
        rng = np.random.default_rng(seed)
        search = ({}, {}, {"block_size": 4}, {"per_frame": True, "block_size": 4})[rng.integers(4)]
        options = {
            "sampling": rng.choice(SAMPLINGS).item(),
            "coils": int(rng.integers(1, 9)),
            "snr": rng.uniform(5, 40),
        }
        finding, right = trial(args.side, seed, int(rng.integers(4, 25)), search, **options)
        verdicts[finding.verdict] += 1
        harmed += not right.all()
    print(f"Something moved in {harmed} of {args.count} clean scans. Verdicts: {dict(verdicts)}.")


def shuffle(args: argparse.Namespace) -> None:
    def row(path: str, per_frame: bool) -> list[object]:
        scan = pl.load(path, axes=args.axes)
        search = {"block_size": args.block_size, "per_frame": per_frame}
        as_stored, tally, trials, distances = pl.check(scan, **search), Tally(), [], []
        for seed in range(args.seeds):
            rng, perm = np.random.default_rng(seed), np.tile(np.arange(scan.readouts), (scan.frames, 1))
            counts = scan.present.sum(axis=1)
            for frames in range(scan.frames) if per_frame else [slice(None)]:
                count = counts[frames].min()
                perm[frames, :count] = random_permutation(count, args.block_size, rng)
            stored = scan.replace(ksp=np.take_along_axis(scan.ksp, perm[:, None, :, None], 2))
            finding = pl.check(stored, **search)
            trials.append((finding, finding.perm == (perm if per_frame else perm[0])))
            after, before = (np.linalg.norm(other.ksp - scan.ksp) for other in (finding.restore(stored), stored))
            distances.append(after / before)
        name, right = Path(path).stem + ", `--per-frame`" * per_frame, tally.cell(trials)
        confident = tally.confident / sum(correct.size for _, correct in trials)
        return [
            name,
            as_stored.moved.sum(),
            right,
            f"{100 * confident:.0f}",
            f"{tally.wrong} of {tally.confident}",
            f"{max(distances):.2f}",
        ]

    print_table(
        ["scan", "moved as stored", "% right", "% confident", "confident but wrong", "distance left, at worst"],
        (row(path, per_frame) for per_frame in (False, True) for path in args.scans),
    )


def timing(args: argparse.Namespace) -> None:
    def row(path: str) -> list[object]:
        scan, size, seconds = pl.load(path, axes=args.axes), None, []
        for _ in range(2):
            runs = []
            for _ in range(args.seeds):
                start = time.perf_counter()
                finding = pl.check(scan, block_size=size)
                runs.append(time.perf_counter() - start)
            size = finding.block_size
            seconds.append(min(runs))
        return [Path(path).stem, size, *(f"{run:.2f}" for run in seconds), f"{seconds[0] / seconds[1]:.2f}"]

    print_table(["scan", "block size found", "seconds without it", "with it", "ratio"], map(row, args.scans))


def main(argv: Sequence[str] | None = None) -> None:
    commands = {"map": success_map, "errors": errors, "clean": clean, "shuffle": shuffle, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("command", choices=commands)
    parser.add_argument("scans", nargs="*", metavar="SCAN")
    parser.add_argument("--side", type=int, default=64, help="of the phantoms (default: 64)")
    parser.add_argument("--seeds", type=int, default=3, help="trials for each figure (default: 3)")
    parser.add_argument("--count", type=int, default=200, help="of clean scans (default: 200)")
    parser.add_argument("--block-size", type=int, default=4, help="for shuffle (default: 4)")
    parser.add_argument("--axes", help="as for recon")
    args = parser.parse_args(argv)
    if bool(args.scans) != (args.command in ("shuffle", "time")):
        parser.error("shuffle and time need scans, and the other commands take none")
    commands[args.command](args)


if __name__ == "__main__":
    main()
