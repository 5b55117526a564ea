"""The signal and the noise of each coil, and which coils are dead or noisy."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from ..repair.finding import listed_ranges
from ..scan import Scan
from .sheet import ACCENT, BLUE, GREY

_MOST_FRAMES = 32
_SIGNAL_SHARE = 0.01  # of the samples: the strongest, which are the centre of k-space wherever they are stored
_EDGE_SHARE = 0.1
_DEAD = 2.0  # a coil whose signal is less than this times its noise holds nothing else
_CLEAR = 4.0  # the best coil's signal must be this many times its noise, or no coil can be called dead
_NOISY = 3.0  # times the noise of the median coil, about 10 dB


@dataclass(frozen=True, eq=False)
class CoilLevels:
    """Root-mean-square values for each coil, in the units of the samples."""

    signal: np.ndarray
    noise: np.ndarray
    correlation: np.ndarray | None  # the magnitude of the noise's, if there is a noise scan

    @classmethod
    def of(cls, scan: Scan) -> "CoilLevels":
        filled = np.flatnonzero(scan.present.any(axis=1))
        frames = filled[np.unique(np.linspace(0, len(filled) - 1, _MOST_FRAMES).astype(int))]
        magnitudes = np.abs(scan.ksp[frames]).swapaxes(0, 1)
        measured = magnitudes.any(axis=0) & scan.present[frames, :, None]
        magnitudes = magnitudes[:, measured] / (peak := float(magnitudes.max()))
        # The median over the coils keeps one noisy coil from choosing the samples.
        strength = np.median(magnitudes[magnitudes.any(axis=1)], axis=0)
        signal = peak * np.sqrt(np.mean(magnitudes[:, strength >= np.quantile(strength, 1 - _SIGNAL_SHARE)] ** 2, 1))
        if scan.noise is not None and scan.noise.any():
            samples = scan.noise.astype(complex)
            covariance = samples @ samples.conj().T / samples.shape[1]
            noise = np.sqrt(covariance.diagonal().real)
            scale = np.where(noise > 0, noise, np.inf)
            return cls(signal, noise, np.abs(covariance) / np.outer(scale, scale))
        radius = np.square(scan.coord[frames][measured] / np.array(scan.img_shape)).sum(-1)
        edge = np.median(magnitudes[:, radius >= np.quantile(radius, 1 - _EDGE_SHARE)], axis=1)
        return cls(signal, peak * edge / math.sqrt(math.log(2)), None)  # the median of |noise|^2 is ln 2 of its mean

    @property
    def dead(self) -> np.ndarray:
        return (self.signal == 0) | ((self.signal < _DEAD * self.noise) & (self.signal > _CLEAR * self.noise).any())

    @property
    def noisy(self) -> np.ndarray:
        return ~self.dead & (self.noise > _NOISY * np.median(self.noise[~self.dead]))

    @property
    def flaws(self) -> str:
        """Such as "coil 2 is dead; coils 5-6 are noisy". It is empty if all is well."""
        kinds = {"dead": self.dead, "noisy": self.noisy}
        return "; ".join(
            f"coil {listed_ranges(mask)} is {kind}" if mask.sum() == 1 else f"coils {listed_ranges(mask)} are {kind}"
            for kind, mask in kinds.items()
            if mask.any()
        )

    def describe(self) -> str:
        sentences = [f"{self.flaws.capitalize()}." if self.flaws else "No coil is dead or unusually noisy."]
        sentences += ["A dead coil holds only zeros or only noise."] * bool(self.dead.any())
        sentences += [f"A noisy coil has over {_NOISY:g} times the median noise."] * bool(self.noisy.any())
        if self.correlation is not None:
            return " ".join([*sentences, "The noise is that of the noise scan."])
        return " ".join(
            [*sentences, "With no noise scan, the noise is that at the edge of k-space, where signal adds to it."]
        )


def draw_coils(figure: FigureBase, levels: CoilLevels) -> None:
    ratios = [3] if levels.correlation is None else [3, 1.2]
    axes, *rest = figure.subplots(1, len(ratios), width_ratios=ratios, squeeze=False)[0]
    coils = np.arange(len(levels.signal))
    with np.errstate(divide="ignore"):
        signal, noise = (20 * np.log10(values / levels.signal.max()) for values in (levels.signal, levels.noise))
    axes.vlines(coils, noise, signal, color="0.85")
    axes.plot(coils, signal, "o", color=BLUE, label="signal at the centre\nof k-space")
    axes.plot(coils, noise, "s", color=GREY, markersize=5, label="noise")
    for name, mask, colour in (("dead", levels.dead, "#d55e00"), ("noisy", levels.noisy, ACCENT)):
        for count, coil in enumerate(coils[mask]):
            axes.axvspan(coil - 0.4, coil + 0.4, color=colour, alpha=0.3, linewidth=0, label=None if count else name)
    axes.set(xlabel="coil", ylabel="dB, relative to the strongest coil", xlim=(-0.6, len(coils) - 0.4))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for matrix in rest:
        image = matrix.imshow(levels.correlation, cmap="Blues", vmin=0, vmax=1)
        figure.colorbar(image, ax=matrix, label="noise correlation", shrink=0.8)
        matrix.set(xlabel="coil", ylabel="coil")
        matrix.locator_params(integer=True, min_n_ticks=1)
