"""Seeded scans with faults beyond the order, and with none: what the corrections gain, and that they do no harm.

python recon_scripts/benchmarks/fault_trials.py mixed --count 100
python recon_scripts/benchmarks/fault_trials.py no-fault --count 500
"""

import argparse
import warnings
from typing import Any

import numpy as np

import mri_permlrcs as pl
from mri_permlrcs.executors import open_executor
from mri_permlrcs.simulate.choices import CARTESIAN, PHANTOM_NAMES, SAMPLINGS

RULES = ("tiny-golden-7", "tiny-golden-3", "golden-360", "golden-mod-180", "uniform", "turns-5", "raga-377")
SPOKES = ("shuffle", "delay", "angles", "slips", "phase", "spikes", "noise")
POSSIBLE = {
    "radial": SPOKES,
    "tiny-golden": SPOKES,
    "fixed-radial": ("shuffle", "delay", "slips", "phase", "spikes", "noise"),
    "spiral": ("shuffle", "delay", "slips", "phase", "spikes", "noise"),
    "lines": ("shuffle", "slips", "phase", "spikes", "noise"),
    "full": ("shuffle", "ghost", "slips", "phase", "spikes", "noise"),
}
PHYSICS = {
    "rough_phase": 40,
    "flow_phase": 60,
    "breathing_phase": 45,
    "texture": 0.1,
    "oversampling": 2,
    "fine_grid": 2,
}


def draw(seed: int, *, faulty: bool) -> dict[str, Any]:
    """The options of a simulation."""
    rng = np.random.default_rng([seed, faulty])

    def pick(*values: Any) -> Any:
        return values[rng.integers(len(values))]

    options = {"series": pick(*PHANTOM_NAMES), "sampling": (sampling := pick(*SAMPLINGS)), "seed": seed}
    options |= {"shape": (48, 48), "frames": 12, "coils": pick(4, 8), "snr": round(rng.uniform(15, 30))}
    options |= {name: value for name, value in PHYSICS.items() if rng.random() < 0.25}
    faults = {
        "shuffle": {"block_size": pick(2, 3, 4, 6)},
        "delay": {"delay": (rng.uniform(-1, 1, 3) * [1, 1, 0.15]).round(2).tolist()[: 2 + (sampling != "spiral")]},
        "angles": pick(
            {"angle_rule": pick(*RULES)}, {"angle_step": round(rng.uniform(15, 165), 1)}, {"skipped_steps": 2}
        ),
        "slips": pick({"lost_readouts": 1}, {"lost_readouts": 2}, {"extra_readouts": 1}),
        "phase": {"readout_phase": pick(40, 90)},
        "ghost": {"ghost_shift": round(rng.uniform(-2, 2), 2), "ghost_phase": pick(-40, 25), "shots": pick(1, 1, 2, 4)},
        "spikes": {"spikes": pick(1, 3, 6)},
        "noise": {"noise_readouts": pick(1, 2)},
    }
    for name in rng.choice(POSSIBLE[sampling], pick(2, 3) * faulty, replace=False):
        options |= faults[name]
    return options


def error(simulation: pl.Simulation, scan: pl.Scan) -> float:
    return simulation.score(pl.reconstruct(scan, repair=False, show_pbar=False))["error"]


def shifted_error(simulation: pl.Simulation, img: np.ndarray, pixels: float) -> float:
    """Lines with unknown phases cannot show where the image lies, since a ramp of phase only shifts it."""
    ramp = np.exp(2j * np.pi * pixels * np.fft.fftfreq(img.shape[1]))[:, None]
    return simulation.score(np.fft.ifft(np.fft.fft(img, axis=1) * ramp, axis=1))["error"]


def recoverable(simulation: pl.Simulation) -> pl.Scan:
    """The clean scan, less the readouts of which the faulty one holds nothing."""
    clean, found = simulation.clean, {fault.kind: fault.values for fault in simulation.corrections}
    numbers, there = np.arange(clean.present.size), np.ones(clean.present.size, bool)
    for frame, readout in found.get("readouts that hold only noise", {}).get("readouts", []):
        there[frame * clean.readouts + readout] = False
    if (slips := found.get("lost or extra readouts")) and (clean.coord == np.rint(clean.coord)).all():
        there &= np.isin(numbers, numbers + np.bincount(slips["readouts"], slips["slips"], len(numbers)).cumsum())
    present = there.reshape(clean.present.shape)
    return clean.replace(present=present, ksp=clean.ksp * present[:, None, :, None])


def mixed(seed: int) -> tuple[bool, str]:
    """Is the corrected scan within 5% of the clean one's error?"""
    simulation = pl.simulate_scan(**(options := draw(seed, faulty=True)))
    with warnings.catch_warnings(action="ignore", category=pl.OrderWarning):
        result = pl.reconstruct(simulation.scan, show_pbar=False)
    clean, finding = error(simulation, recoverable(simulation)), result.finding
    ratio = least = simulation.score(result)["error"] / clean
    if "readout_phase" in options and options["sampling"] in CARTESIAN:
        least = min(shifted_error(simulation, result.img, pixels) for pixels in np.linspace(-0.2, 0.2, 81)) / clean
    words = f"{ratio:.2f} times the error, or {least:.2f} if shifted; {finding.verdict} ({finding.pattern}); {options}"
    return ratio <= 1.05, words


def no_fault(seed: int) -> tuple[bool, str]:
    """Does the scan keep its verdict, and its error to within 1%?"""
    simulation = pl.simulate_scan(**(options := draw(seed, faulty=False)))
    finding, ratio = pl.check(simulation.scan), 1.0
    if finding.correctable:
        ratio = error(simulation, finding.correct(simulation.scan)) / error(simulation, simulation.scan)
    kept = finding.verdict in ("in order", "cannot tell") and abs(ratio - 1) <= 0.01
    return kept, f"{ratio:.3f} times the error; {finding.verdict}: {finding.reason} {options}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scans", choices=("mixed", "no-fault"))
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    seeds, passed = range(args.first, args.first + args.count), 0
    with open_executor(jobs=args.jobs, scheduler=None) as executor:
        for seed, (good, words) in zip(
            seeds, executor.map(mixed if args.scans == "mixed" else no_fault, seeds), strict=True
        ):
            passed += good
            if not good:
                print(f"Seed {seed}: {words}", flush=True)
    print(f"{passed} of {args.count} scans pass.")


if __name__ == "__main__":
    main()
