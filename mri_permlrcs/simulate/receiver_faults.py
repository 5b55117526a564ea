"""Faults in the values of the samples: EPI ghosts, wrong phases, spikes, and readouts without signal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, require_count
from ..repair.finding import Fault
from ..scan import Scan, counted
from .choices import CARTESIAN, require_between, require_whole

SPIKE_HEIGHT = 0.5  # of the strongest sample
NoiseSource = Callable[[tuple[int, ...], np.random.Generator], np.ndarray]  # for a shape with the coils first


@dataclass(frozen=True)
class ReceiverFaults:
    """With the meanings of `simulate_scan`. Each fault has a random stream of its own, so none depends on another."""

    ghost_shift: float = 0.0
    ghost_phase: float = 0.0
    shots: int = 1
    readout_phase: float = 0.0
    eddy_phase: float = 0.0
    spikes: int = 0
    noise_readouts: int = 0

    @property
    def _has_ghost(self) -> bool:
        return bool(self.ghost_shift or self.ghost_phase)

    def require_fit(self, sampling: str, count: int, readouts: int, samples: int) -> None:
        """For a scan of `count` readouts in all."""
        require_between("ghost shift", self.ghost_shift, -samples / 4, samples / 4, "samples")
        require_between("ghost phase", self.ghost_phase, -180, 180, "degrees")
        require_between("readout phase", self.readout_phase, 0, 360, "degrees")
        require_between("eddy phase", self.eddy_phase, -180, 180, "degrees")
        if self.eddy_phase and sampling in (*CARTESIAN, "spiral"):
            raise InputError(f"an eddy-current phase needs spokes, not sampling {sampling!r}")
        require_whole("spikes", self.spikes, count // 2)
        require_whole("noise readouts", self.noise_readouts, count // 2)
        require_count("shots", self.shots, max(readouts // 2, 1), "half the lines of a frame")
        if self._has_ghost and sampling not in CARTESIAN:
            raise InputError(f"an EPI ghost needs sampling {' or '.join(CARTESIAN)}, not {sampling!r}")
        if self.shots != 1 and not self._has_ghost:
            raise InputError("shots describe an EPI ghost, which needs a ghost shift or a ghost phase")

    def applied(self, scan: Scan, noise: NoiseSource, rng: np.random.Generator) -> tuple[Scan, list[Fault]]:
        """The scan with the faults, and their true values. Places are those of `scan`."""
        if self == ReceiverFaults():
            return scan, []
        ksp, (phase_rng, spike_rng, noise_rng), truth = scan.ksp.copy(), rng.spawn(3), []
        places = np.argwhere(scan.present)
        if self._has_ghost:
            truth.append(self._add_ghost(ksp))
        if self.readout_phase:
            truth.append(self._add_phases(ksp, phase_rng))
        if self.eddy_phase:
            truth.append(self._add_eddy_phase(ksp, scan))
        if self.noise_readouts:
            silent = np.sort(noise_rng.choice(len(places), self.noise_readouts, replace=False))
            truth.append(_silence(ksp, places[silent], noise, noise_rng))
            places = np.delete(places, silent, axis=0)
        if self.spikes:
            hit = np.sort(spike_rng.choice(len(places), self.spikes, replace=False))
            truth.append(_add_spikes(ksp, places[hit], spike_rng))
        return scan.replace(ksp=ksp), truth

    def _add_ghost(self, ksp: np.ndarray) -> Fault:
        shift, phase = float(self.ghost_shift), float(self.ghost_phase)
        other = np.arange(ksp.shape[2]) // self.shots % 2 == 1
        ramp = np.exp(1j * (np.radians(phase) + 2 * np.pi * shift * np.fft.fftfreq(ksp.shape[3])))
        for frame in ksp:
            frame[:, other] = np.fft.fft(np.fft.ifft(frame[:, other]) * ramp)
        sentence = f"The lines of one polarity are shifted by {shift:g} samples and turned by {phase:g} degrees."
        values = {"shots": int(self.shots), "shift_samples": shift, "phase_degrees": phase}
        return Fault("odd-even mismatch", sentence, values)

    def _add_phases(self, ksp: np.ndarray, rng: np.random.Generator) -> Fault:
        phases = rng.normal(0, self.readout_phase, (len(ksp), ksp.shape[2])).round(3)
        ksp *= np.exp(1j * np.radians(phases)).astype(np.complex64)[:, None, :, None]
        values = {"spread_degrees": float(self.readout_phase), "phases_degrees": phases.tolist()}
        return Fault("readout phase", f"The phase of the readouts scatters by {self.readout_phase:g} degrees.", values)

    def _add_eddy_phase(self, ksp: np.ndarray, scan: Scan) -> Fault:
        chord = (scan.coord[:, :, -1] - scan.coord[:, :, 0]) / scan.img_shape
        phases = np.radians(self.eddy_phase) * np.cos(np.arctan2(chord[..., -2], chord[..., -1]))
        ksp *= np.exp(1j * phases).astype(np.complex64)[:, None, :, None]
        values = {"x_degrees": float(self.eddy_phase), "y_degrees": 0.0}
        return Fault(
            "eddy-current phase", f"Eddy currents turn a spoke along x by {self.eddy_phase:g} degrees.", values
        )


def _silence(ksp: np.ndarray, places: np.ndarray, noise: NoiseSource, rng: np.random.Generator) -> Fault:
    for frame, readout in places:
        ksp[frame, :, readout] = noise((ksp.shape[1], ksp.shape[3]), rng)
    sentence = f"There is no signal in {counted(len(places), 'readout')}."
    return Fault("readouts that hold only noise", sentence, {"readouts": places.tolist()})


def _add_spikes(ksp: np.ndarray, places: np.ndarray, rng: np.random.Generator) -> Fault:
    """A spike reaches all coils at once, each with a phase of its own."""
    samples = rng.integers(ksp.shape[3], size=len(places))
    turns = np.exp(2j * np.pi * rng.random((len(places), ksp.shape[1])))
    ksp[places[:, 0], :, places[:, 1], samples] += SPIKE_HEIGHT * np.abs(ksp).max() * turns
    values = {"samples": np.column_stack([places, samples]).tolist()}
    return Fault("spikes", f"The scan holds {counted(len(places), 'spike')}.", values)
