"""A simulated dynamic scan with chosen errors, and the truth behind it."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, require_count
from ..scan import Geometry, Scan, checked_img_shape, finite_array
from . import acquisition, faults, trajectories
from .choices import SAMPLINGS, require_choice
from .misorder import draw_misorder
from .phantoms import PHANTOMS, Series
from .score import score

DEFAULT_SHAPE = (128, 128)
DEFAULT_FRAMES = 32
SMALLEST_SIDE = 8
MAX_VALUES = 2**30  # in the k-space, the series or the maps: 8 GiB each


@dataclass(frozen=True, eq=False)
class Simulation:
    """A scan and its truth. Neither scan holds the coil maps.

    Attributes:
        scan: the scan as stored, with the errors.
        clean: the same samples and noise in order, with the coordinates at which they were really measured.
        img: (frames, *img_shape) complex64, the series.
        mps: (coils, *img_shape) complex64.
        perm, reversed, offset: the ordering error, as a `Finding` that was right would give it.
        regions: for a phantom, masks of the ventricles, the myocardium and its defect at rest.
    """

    scan: Scan
    clean: Scan
    img: np.ndarray
    mps: np.ndarray
    perm: np.ndarray
    reversed: np.ndarray
    offset: int
    regions: dict[str, np.ndarray]

    def score(self, result: Any) -> dict[str, float]:
        """The `error`, `moving_error`, `ssim` and `readouts_right` of a reconstruction of `scan`."""
        return score(self, result)

    def truth_arrays(self) -> dict[str, np.ndarray]:
        """What a truth file holds."""
        arrays = {name: np.asarray(getattr(self, name)) for name in ("img", "mps", "perm", "reversed", "offset")}
        if self.regions:
            arrays |= {"region_names": np.array(list(self.regions)), "regions": np.array(list(self.regions.values()))}
        return arrays


def simulate_scan(
    series: str | ArrayLike = "heart",
    *,
    shape: tuple[int, int] | None = None,
    frames: int | None = None,
    rank: int | None = None,
    geometry: Geometry | None = None,
    sampling: str = "radial",
    readouts: int | None = None,
    coils: int = 8,
    snr: float = 30.0,
    block_size: int | None = None,
    share: float = 1.0,
    unit: str = "readout",
    per_frame: bool = False,
    order: str | None = None,
    reverse: str | None = None,
    offset: int = 0,
    fault: str | None = None,
    fault_size: float | None = None,
    seed: int = 0,
) -> Simulation:
    """Sample a series with coils and noise, and store it with the errors asked for; by default there are none.

    Args:
        series: "heart", "perfusion", "relaxation", or an array (frames, y, x) or (frames, z, y, x). A real series
            is given a smooth phase.
        shape: a phantom's (y, x); 128 x 128 by default.
        frames: a phantom's frames, 32 by default, or how many of an array's to take.
        rank: cut the series to exactly this rank.
        geometry: the voxel size and frame time to record; a phantom has its own.
        sampling: "radial" (golden angle), "tiny-golden", "fixed-radial" (the same spokes in every frame), "spiral",
            "lines" (variable-density Cartesian) or "full".
        readouts: in a frame; by default 24 spokes, 8 spiral arms or a quarter of the lines.
        coils: the number of receive coils.
        snr: in dB, the mean power of the coil images over that of the noise in a sample; inf for none.
        block_size: shuffle within blocks of this size.
        share: the share of the blocks that is shuffled.
        unit: what is shuffled, "readout" or "sample".
        per_frame: a new shuffle in each frame.
        order: a named order of the whole frame, such as "centric" or "inverse-interleaved".
        reverse: store the odd "lines", or the odd "frames", backwards.
        offset: shift the reversed readouts by -1 or 1 sample.
        fault: an error that is no permutation: "running-index", "stuck-counter", "swapped-loops", "wrong-angle",
            "rounded-angle", "half-spokes", "gradient-delay" or "frame-order".
        fault_size: degrees a readout for a wrong angle (3), samples for a gradient delay (1), or the share of
            readouts after the counter sticks (0.5).
        seed: fixes everything. The series, coils, sampling and noise do not depend on the choice of errors.
    """
    require_choice("sampling", sampling, SAMPLINGS)
    require_count("coils", coils)
    if not snr >= -100:
        raise InputError(f"snr must be at least -100 dB, or inf for no noise, not {snr}")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}")
    size = faults.checked_size(fault, fault_size, sampling)
    anatomy_rng, coil_rng, sampling_rng, noise_rng, error_rng = np.random.default_rng(seed).spawn(5)

    if not isinstance(series, str):
        series = _checked_array(series, shape, frames)
    frames, img_shape = _series_size(series, shape, frames)
    readouts = trajectories.readout_count(sampling, img_shape, readouts)
    samples = trajectories.sample_count(sampling, img_shape)
    values = max(frames * coils * readouts * samples, max(frames, coils) * math.prod(img_shape))
    if values > MAX_VALUES:
        raise InputError(f"this simulation needs an array of {values} values; the limit is {MAX_VALUES}")
    if rank is not None:
        require_count("rank", rank, min(frames, math.prod(img_shape)), "the highest that the series can have")
    misorder = draw_misorder(
        frames,
        readouts,
        samples,
        error_rng,
        block_size=block_size,
        share=share,
        unit=unit,
        per_frame=per_frame,
        order=order,
        reverse=reverse,
        offset=offset,
    )

    if isinstance(series, str):
        source = PHANTOMS[series]((img_shape[0], img_shape[1]), frames, anatomy_rng)
    else:
        source = Series(series)
    if geometry is not None:
        source = replace(source, geometry=geometry)
    img = source.img if np.iscomplexobj(source.img) else source.img * acquisition.smooth_phase(img_shape, anatomy_rng)
    if rank is not None:
        img = _cut_to_rank(img, rank)

    mps = acquisition.coil_maps(coils, img_shape, coil_rng)
    planned = trajectories.trajectory(sampling, img_shape, frames, readouts, sampling_rng)
    measured = faults.measured_coord(fault, size, planned, sampling, img_shape)
    ksp = acquisition.measure(img, mps, measured, snr, noise_rng)
    clean = Scan(ksp, measured, img_shape, present=np.ones((frames, readouts), bool), geometry=source.geometry)
    ksp, stated = faults.mislabel(fault, size, ksp, planned, error_rng)
    scan = clean.replace(ksp=misorder.apply(ksp), coord=stated)
    return Simulation(scan, clean, img, mps, misorder.perm, misorder.reversed, misorder.offset, source.regions)


def _checked_array(series: ArrayLike, shape: tuple[int, int] | None, frames: int | None) -> np.ndarray:
    img = finite_array("the series", series, np.complex64)
    if img.ndim not in (3, 4) or not img.size:
        raise InputError(f"the series must have shape (frames, y, x) or (frames, z, y, x), not {img.shape}")
    if shape is not None:
        raise InputError(f"shape applies only to phantoms; the series has its own, {img.shape[1:]}")
    if frames is not None:
        img = img[: require_count("frames", frames, len(img), "the frames of the series")]
    if not img.any():
        raise InputError("the series holds only zeros")
    return img.copy() if np.iscomplexobj(series) else img.real


def _series_size(
    series: str | np.ndarray, shape: tuple[int, int] | None, frames: int | None
) -> tuple[int, tuple[int, ...]]:
    if isinstance(series, str):
        require_choice("phantom", series, PHANTOMS)
        frames = require_count("frames", DEFAULT_FRAMES if frames is None else frames)
        img_shape = checked_img_shape(DEFAULT_SHAPE if shape is None else shape, frames)
        if len(img_shape) != 2:
            raise InputError(f"the phantoms are 2D, so shape must be (y, x), not {img_shape}")
    else:
        frames, img_shape = len(series), checked_img_shape(series.shape[1:], len(series))
    if min(img_shape[-2:]) < SMALLEST_SIDE:
        raise InputError(f"images must be at least {SMALLEST_SIDE} pixels a side, not {img_shape}; frames come first")
    return frames, img_shape


def _cut_to_rank(img: np.ndarray, rank: int) -> np.ndarray:
    left, values, right = np.linalg.svd(img.reshape(len(img), -1), full_matrices=False)
    return ((left[:, :rank] * values[:rank]) @ right[:rank]).reshape(img.shape)
