"""The scanner at work: it samples a series through its coils, and adds noise."""

from dataclasses import dataclass, replace

import numpy as np

from ..model.fourier import EXACT, plan_fourier
from ..scan import Geometry, Scan
from ..threads import thread_map
from .grids import Grids
from .noise import NOISE_SCAN_SAMPLES, complex_normal
from .phase import smooth_phase
from .regular import central_lines
from .trajectories import along_lines, in_every_partition


@dataclass(frozen=True, eq=False)
class Scanner:
    grids: Grids
    maps: np.ndarray  # on the body's grid
    deviation: np.float32  # of the noise, without oversampling
    mixing: np.ndarray | None  # of the coils' noise; None if it is white

    def measure(self, series: np.ndarray, coord: np.ndarray, geometry: Geometry, rng: np.random.Generator) -> Scan:
        """The scan of a series on the body's grid."""
        ksp = np.empty((len(series), len(self.maps), *coord.shape[1:-1]), np.complex64)
        streams = rng.spawn(len(series))

        def measure_frame(frame: int) -> None:
            seen = self.grids.in_field_of_view(self.maps * series[frame])
            signal = plan_fourier(coord[frame], seen.shape[1:], EXACT).forward(seen)
            ksp[frame] = signal + self.noise(ksp.shape[1:], streams[frame])

        thread_map(measure_frame, range(len(series)))
        present = np.ones(coord.shape[:2], bool)
        return Scan(ksp, coord, self.grids.encoded, present=present, geometry=self.grids.with_matrix(geometry))

    def noise_scan(self, rng: np.random.Generator) -> np.ndarray | None:
        return None if self.mixing is None else self.noise((len(self.maps), NOISE_SCAN_SAMPLES), rng)

    def reference_scan(self, series: np.ndarray, lines: int, geometry: Geometry, rng: np.random.Generator) -> Scan:
        """The central lines, with whole echoes, of a still image of flatter contrast and another phase."""
        mean = np.abs(series).mean(axis=0)
        flat = np.sqrt(mean)
        flat *= np.linalg.norm(mean.astype(float)) / np.linalg.norm(flat.astype(float))
        shape = self.grids.encoded
        coord = along_lines(in_every_partition(central_lines(lines)[None], shape), shape[-1], shape[-1])
        still = flat * smooth_phase(mean.shape, rng)
        return self.measure(still[None], coord, replace(geometry, frame_time=None), rng)

    def noise(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        noise = self.deviation * complex_normal(shape, rng)
        if not self.grids.cartesian:
            # Faster sampling lets in more noise. For lines, the scale of the wider transform already says so.
            noise *= np.float32(np.sqrt(self.grids.oversampling))
        return noise if self.mixing is None else np.tensordot(self.mixing, noise, 1)
