"""Study the error against block size and SNR on the heart phantom, and draw it in study.png."""

import argparse
import warnings

import matplotlib.pyplot as plt

import mri_permlrcs as pl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--block-size", type=int, nargs="+", default=[1, 2, 4, 8, 24], help="1 is the scan in order")
parser.add_argument("--snr", type=float, nargs="+", default=[-5, 0, 10, 30], help="in dB")
parser.add_argument("--size", type=int, default=64, help="pixels along each side")
args = parser.parse_args()
warnings.simplefilter("ignore", pl.OrderWarning)  # undecided readouts are expected at low SNR


def scores(block_size: int, snr: float) -> dict[str, float]:
    shape = (args.size, args.size)
    simulation = pl.simulate_scan(
        "heart", shape=shape, frames=12, coils=4, sampling="lines", readouts=24, block_size=block_size, snr=snr
    )
    found = pl.score(simulation, pl.reconstruct(simulation.scan, show_pbar=False))
    print(f"SNR {snr:g} dB, blocks of {block_size}: NRMSE {found['error']:.1%}, {found['readouts_right']:.0%} right")
    return found


figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
labels = {"error": "NRMSE (%)", "readouts_right": "readouts in the right place (%)"}
for snr in args.snr:
    row = [scores(block_size, snr) for block_size in args.block_size]
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        axes.plot(args.block_size, [100 * each[name] for each in row], "o-", label=f"{snr:g} dB")
        axes.set(xscale="log", xlabel="block size of the shuffle", ylabel=label)
        axes.set_xticks(args.block_size, map(str, args.block_size))
        axes.minorticks_off()
for axes in panels:
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
panels[1].legend(title="SNR", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
figure.savefig("study.png")
