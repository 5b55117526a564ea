"""BART at its best: `pics` on the scan in order, with good maps, density weights, corrected delays and any prior."""

import hashlib
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mri_permlrcs as pl
from mri_permlrcs.io.atomic import atomic_outputs
from mri_permlrcs.io.formats import bart
from mri_permlrcs.model.fourier import centred_fft, crop
from mri_permlrcs.model.gridding import Gridding

from .cases import Case
from .process import Cost, MethodFailed, measure

# Each prior with the weight at which its search starts.
SERIES_PRIORS = {"llr": 0.002, "tv": 0.006, "llr+tv": 0.0007}
IMAGE_PRIORS = {"wavelet": 0.004, "spatial tv": 0.004}
ITERATIONS = 100
_SET_DIMENSION = 4


@dataclass(frozen=True)
class Setting:
    """A prior and its weight. `plain` leaves out the density weights."""

    prior: str
    weight: float
    iterations: int = ITERATIONS
    plain: bool = False

    def __str__(self) -> str:
        return f"{self.prior} {self.weight:.2g}"


class Pics:
    """Writes a case's files to `folder`, and runs `pics` on them. Only `pics` is timed, not the calibration."""

    def __init__(self, case: Case, folder: Path, cache: Path | None = None) -> None:
        self._folder, self._cache = folder, cache
        self._scan = scan = pl.load(case.clean)
        self._write(scan)
        self._on_grid = "traj" not in bart.companions(folder / "ksp.cfl", scan)
        if not self._on_grid:
            stated = pl.load(case.scan).coord
            if not np.array_equal(stated, scan.coord):
                self._write(scan.replace(coord=self._delayed(stated)))
            radius = np.linalg.norm(scan.coord, axis=-1)
            bart.write_array(
                folder / "weights.cfl", (np.maximum(radius, 0.5) / radius.max()) ** 0.25, [bart.TIME, 2, 1]
            )
        space = list(range(len(scan.img_shape)))[::-1]
        bart.write_array(folder / "maps.cfl", self._best_maps(case), [_SET_DIMENSION, bart.COIL, *space])
        self.priors = SERIES_PRIORS if scan.frames > 1 else IMAGE_PRIORS

    def run(self, setting: Setting) -> tuple[np.ndarray, Cost]:
        command = ["bart", "pics", "-S", f"-i{setting.iterations}", *self._prior_options(setting)]
        if not self._on_grid:
            command += ["-t", "ksp_traj", *["-e"] * ("-m" not in command), *["-p", "weights"] * (not setting.plain)]
        command += ["ksp", "maps", "img"]
        kept = self._cache and self._cache / f"{self._digest(command)}.npz"
        if kept and kept.is_file():
            with np.load(kept) as earlier:
                return earlier["img"], Cost(*earlier["cost"].tolist())
        cost = measure(*command, folder=self._folder)
        img = self._images()
        if kept:
            with atomic_outputs(kept, force=True) as (draft,), open(draft, "wb") as file:
                np.savez(file, img=img, cost=cost)
        return img, cost

    def _prior_options(self, setting: Setting) -> list[str]:
        axes, weight = 2 ** len(self._scan.img_shape) - 1, setting.weight
        low_rank, admm = ["-R", f"L:{axes}:{axes}:{weight:.3g}", "-b8"], ["-m", "-u0.05", "-C5"]
        return {
            "llr": low_rank,
            "tv": [*admm, "-R", f"T:{2**bart.TIME}:0:{weight:.3g}"],
            "llr+tv": [*admm, *low_rank, "-R", f"T:{2**bart.TIME}:0:{2 * weight:.3g}"],
            "wavelet": ["-R", f"W:{axes}:0:{weight:.3g}"],
            "spatial tv": [*admm, "-R", f"T:{axes}:0:{weight:.3g}"],
        }[setting.prior]

    def _write(self, scan: pl.Scan) -> None:
        bart.write_scan(self._folder / "ksp.cfl", scan.replace(mps=None, reference=None, ksp=self._white(scan.ksp)))

    def _white(self, channels: np.ndarray) -> np.ndarray:
        """(any, coils, ...) with white noise, if the scan has noise samples."""
        noise = self._scan.noise
        if noise is None:
            return channels
        factor = np.linalg.cholesky(noise @ noise.conj().T * (len(noise) / np.vdot(noise, noise).real))
        return np.einsum("vc,kc...->kv...", np.linalg.inv(factor), channels).astype(np.complex64)

    def _best_maps(self, case: Case) -> np.ndarray:
        """(sets, coils, *img_shape): the true ones if they are known, in two sets under fold-over; else ESPIRiT's."""
        scan = self._scan
        with np.load(case.truth) as truth:
            sets = [truth[name] for name in ("mps", "wrapped_mps") if name in truth]
        if sets:
            self._coil_maps = np.zeros((len(sets), scan.coils, *scan.img_shape), np.complex64)
            crop(self._coil_maps, sets[0].shape[1:])[...] = sets
        elif scan.coils == 1:
            self._coil_maps = np.ones((1, 1, *scan.img_shape), np.complex64)
        else:
            space = list(range(len(scan.img_shape)))[::-1]
            mean = centred_fft(Gridding(scan, np.ones(scan.frames)).images(scan.ksp), tuple(-1 - d for d in space))
            bart.write_array(self._folder / "mean.cfl", mean, [bart.COIL, *space])
            self._tool("ecalib", "-m1", "mean", "espirit")
            self._coil_maps = self._read("espirit").reshape(1, *mean.shape)
        white = self._white(self._coil_maps)
        # The step of `pics` takes the maps of all sets together to have a norm of one.
        self._strength = np.maximum(np.sqrt((np.abs(white) ** 2).sum((0, 1))), 1e-6)
        return white / self._strength

    def _delayed(self, stated: np.ndarray) -> np.ndarray:
        """The stated spokes, moved by the delays that RING finds in all frames together."""
        scan = self._scan
        spokes = stated[scan.present]
        bart.write_array(self._folder / "all_traj.cfl", np.pad(spokes[..., ::-1], [(0, 0), (0, 0), (0, 1)]), [2, 1, 0])
        bart.write_array(self._folder / "all.cfl", scan.ksp.swapaxes(0, 1)[:, scan.present], [bart.COIL, 2, 1])
        along_y, along_x, cross = map(float, self._tool("estdelay", "-R", "all_traj", "all").split()[-1].split(":"))
        step = stated[:, :, 1:2] - stated[:, :, :1]
        return stated + step @ np.array([[along_y, cross], [cross, along_x]], np.float32)

    def _images(self) -> np.ndarray:
        """The root sum of squares of the coil images, which is the truth's magnitude also with two sets."""
        scan = self._scan
        sets = self._read("img").reshape(scan.frames, -1, *scan.img_shape) / self._strength
        img = np.stack([np.linalg.norm((self._coil_maps * frame[:, None]).sum(0), axis=0) for frame in sets])
        return np.nan_to_num(crop(img, scan.geometry.matrix or scan.img_shape), posinf=0)

    def _digest(self, command: list[str]) -> str:
        digest = hashlib.sha256(repr([command, os.environ.get("OMP_NUM_THREADS")]).encode())
        for path in (self._folder / f"{word}.cfl" for word in command[:-1]):
            digest.update(path.read_bytes() if path.is_file() else b"")
        return digest.hexdigest()[:24]

    def _read(self, name: str) -> np.ndarray:
        return np.fromfile(self._folder / f"{name}.cfl", np.complex64)

    def _tool(self, *arguments: str) -> str:
        done = subprocess.run(["bart", *arguments], cwd=self._folder, capture_output=True, text=True)
        if done.returncode:
            raise MethodFailed(f"bart {arguments[0]}: {done.stderr.strip()}")
        return done.stdout
