"""Seeded scans drawn over the simulator's physics, for the safety and the calibration of the order check.

python recon_scripts/benchmarks/order_trials.py in-order --count 2000
python recon_scripts/benchmarks/order_trials.py damaged --count 400 --figure reliability.png
python recon_scripts/benchmarks/order_trials.py no-p-updates --count 60
"""

import argparse
from collections import Counter
from typing import Any
from unittest import mock

import numpy as np
from tqdm import tqdm

import mri_permlrcs as pl
from mri_permlrcs.executors import open_executor
from mri_permlrcs.repair.finding import CONFIDENT
from mri_permlrcs.simulate.choices import FAULTS, PHANTOM_NAMES, SAMPLINGS
from mri_permlrcs.simulate.scan import Simulation

EDGES = np.array([0, 0.1, 0.3, 0.55, 0.7, 0.8, 0.9, 0.97, CONFIDENT, 0.999, 1.001])
# These leave every readout in its slot. The other faults put readouts under the labels of others.
CALIBRATION_FAULTS = ("wrong-angle", "rounded-angle", "half-spokes", "gradient-delay", "stuck-counter", "frame-order")
PHYSICS: dict[str, tuple[Any, ...]] = {
    "rough_phase": (20, 60),
    "flow_phase": (30, 90),
    "breathing_phase": (30, 90),
    "fat_phase": (90, 180),
    "echo_spacing": (1.0, 3.0),
    "inversion_spacing": (60, 200),
    "texture": (0.1,),
    "series_snr": (15,),
    "partial_echo": (0.65, 0.8),
    "oversampling": (2,),
    "fine_grid": (2,),
    "phase_fov": (0.625, 0.8),
    "coil_array": ("winding", "random", "one-sided"),
    "noise_correlation": (0.5,),
    "noise_spread": (10,),
}


def draw(seed: int, *, damaged: bool) -> tuple[Simulation, dict[str, Any]]:
    """A scan and its options. A combination that the simulator refuses is drawn again."""
    rng = np.random.default_rng([seed, damaged])

    def pick(*values: Any) -> Any:
        return values[rng.integers(len(values))]

    while True:
        options = {name: pick(*values) for name, values in PHYSICS.items() if rng.random() < 0.2}
        options |= {"sampling": pick(*SAMPLINGS), "coils": pick(1, 2, 4, 8, 16), "snr": rng.uniform(-10, 30)}
        if options["sampling"] == "lines" and rng.random() < 0.5:
            regular = pick({"calibration_lines": 12}, {"time_interleaved": True}, {"reference_lines": 12})
            options |= {"acceleration": pick(2, 3), **regular}
        if damaged:
            options |= pick(*({"block_size": size} for size in (2, 4, 4, 8)), {"block_size": 4, "share": 0.3})
            options |= pick({}, {}, {}, {"reverse": "lines", "offset": pick(0, 1)})
        elif rng.random() < 0.25:
            options["fault"] = pick(*(fault for fault in CALIBRATION_FAULTS if options["sampling"] in FAULTS[fault]))
        source, size = pick(*PHANTOM_NAMES), {"shape": pick((32, 40), (48, 48), (45, 36)), "frames": pick(1, 4, 8, 16)}
        if rng.random() < 0.08:
            slab = pl.simulate_scan(source, shape=(20, 32), frames=size["frames"], coils=1, seed=seed).img
            source, size = np.stack([np.roll(slab, z, 2) * np.hanning(8)[z + 1] for z in range(6)], 1), {}
        try:
            return pl.simulate_scan(source, seed=seed, **size, **options), options
        except pl.InputError:
            continue


def in_order(seed: int) -> tuple[int, str, bool, bool]:
    simulation, options = draw(seed, damaged=False)
    finding = pl.check(simulation.scan)
    return seed, finding.verdict, "fault" in options, bool((finding.moved | finding.reversed).any())


def damaged(seed: int) -> tuple[int, np.ndarray, np.ndarray, str, bool]:
    """The confidence of each readout, whether it is right, and what a second check makes of the repaired scan."""
    simulation, _ = draw(seed, damaged=True)
    finding = pl.check(simulation.scan)
    right = (finding.perm == simulation.perm) & (finding.reversed == simulation.reversed)
    confidence = np.broadcast_to(finding.confidence, right.shape)
    if finding.verdict != "misordered":  # an inconsistent scan claims no order
        claimed = finding.verdict != "inconsistent"
        return seed, confidence.ravel()[: claimed * right.size], right.ravel()[: claimed * right.size], "", False
    again = pl.check(finding.restore(simulation.scan))
    return seed, confidence.ravel(), right.ravel(), again.verdict, bool((again.moved | again.reversed).any())


def without_p_updates(seed: int) -> tuple[int, np.ndarray, np.ndarray, str, bool]:
    """The starts are judged as they are, with no climb from them."""
    contest, tours = (
        mock.patch(f"mri_permlrcs.repair.{name}.climb", lambda fit, cost: fit) for name in ("contest", "shared_order")
    )
    with contest, tours:
        return damaged(seed)


def report_in_order(rows: list[tuple[int, str, bool, bool]]) -> None:
    for faulty, name in enumerate(("no fault", "another fault")):
        print(f"Verdicts with {name}: {dict(Counter(verdict for _, verdict, fault, _ in rows if fault == faulty))}")
    print(f"Inconsistent with no fault: seeds {[row[0] for row in rows if row[1:3] == ('inconsistent', False)]}")
    print(
        f"Something moved in {sum(row[3] for row in rows)} of {len(rows)}: seeds {[row[0] for row in rows if row[3]]}"
    )


def report_damaged(rows: list[tuple[int, np.ndarray, np.ndarray, str, bool]], figure: str | None) -> None:
    confidence, right = (np.concatenate([row[i] for row in rows]) for i in (1, 2))
    wrong = {seed: count for seed, each, ok, *_ in rows if (count := int(((each >= CONFIDENT) & ~ok).sum()))}
    sure = confidence >= CONFIDENT
    print(f"{right[sure].mean():.2%} of {sure.sum()} confident readouts are right.")
    print(f"Scans in which every readout is right: {sum(bool(row[2].size and row[2].all()) for row in rows)}")
    print(f"Confident but wrong, by seed: {wrong}")
    print(
        f"Second checks: {dict(Counter(row[3] for row in rows if row[3]))}; moved again: {[r[0] for r in rows if r[4]]}"
    )
    bins = [np.flatnonzero(np.digitize(confidence, EDGES) == index) for index in range(1, len(EDGES))]
    points = np.array([(confidence[some].mean(), right[some].mean(), len(some)) for some in bins if len(some)])
    print("Confidence, share right, readouts:", *(f"{a:.3f} {b:.3f} {n:.0f};" for a, b, n in points))
    if figure:
        from matplotlib.figure import Figure

        axes = Figure(figsize=(4, 3.8), layout="constrained").subplots()
        axes.plot([0, 1], [0, 1], "--", color="gray", label="perfectly calibrated")
        axes.plot(points[:, 0], points[:, 1], "o-", label=f"{len(right):,} readouts of {len(rows)} scans")
        axes.set(xlabel="confidence", ylabel="share of the readouts that are right")
        axes.legend(frameon=False)
        axes.figure.savefig(figure, dpi=110)  # type: ignore[union-attr]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scans", choices=("in-order", "damaged", "no-p-updates"))
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--figure", help="draw the reliability diagram of the damaged scans")
    args = parser.parse_args()
    trial: Any = {"in-order": in_order, "damaged": damaged, "no-p-updates": without_p_updates}[args.scans]
    with open_executor(jobs=args.jobs, scheduler=None) as executor:
        rows = list(
            tqdm(executor.map(trial, range(args.first, args.first + args.count)), total=args.count, disable=None)
        )
    if args.scans == "in-order":
        report_in_order(rows)
    else:
        report_damaged(rows, args.figure)


if __name__ == "__main__":
    main()
