"""A simulated dynamic scan with chosen errors, and the truth behind it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, require_count
from ..memory import require_memory
from ..repair.finding import Fault
from ..scan import Geometry, Scan, by
from . import faults
from .acquisition import Scanner
from .choices import CARTESIAN, SAMPLINGS, require_choice
from .coils import check_array, coil_maps
from .contrast import Contrast
from .gradient_faults import Gradients
from .grain import Grain
from .grids import Grids
from .misorder import describe_errors, describe_faults, draw_misorder
from .noise import NOISE_SCAN_SAMPLES, Noise
from .phase import Phase, smooth_phase
from .receiver_faults import ReceiverFaults
from .regular import regular_lines
from .score import fault_arrays, score
from .slips import Slips
from .source import checked_source
from .trajectories import Sampling, readout_count

MAX_VALUES = 2**30  # in the k-space, the series or the maps: 8 GiB each
_COPIES = 3  # of the largest array, at the least


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A scan and its truth. Neither scan holds the coil maps.

    Attributes:
        scan: the scan as stored, with the errors.
        clean: the same samples and noise in order, with the coordinates at which they were really measured.
        img: (frames, *shape) complex64, the series, without the margins of an oversampled readout. With a fine grid
            or fold-over, its magnitude is the root sum of squares of the coil images that the scan can show.
        mps: (coils, *shape) complex64, the sensitivities at each pixel's own place.
        perm, reversed, offset: the ordering error, as a `Finding` that was right would give it.
        regions: for a phantom, masks of the ventricles, the myocardium and its defect at rest.
        wrapped_mps: with fold-over, the sensitivities at the place that folds onto each pixel; zero if none does.
        corrections: the faults beyond the order, with the kinds and values of `Finding.corrections`.
    """

    scan: Scan
    clean: Scan
    img: np.ndarray
    mps: np.ndarray
    perm: np.ndarray
    reversed: np.ndarray
    offset: int
    regions: dict[str, np.ndarray]
    wrapped_mps: np.ndarray | None = None
    corrections: tuple[Fault, ...] = ()

    def __repr__(self) -> str:
        lines = [f"Simulation: {self.scan.describe()}", f"true images of {by(self.img.shape[1:])}"]
        return "\n  ".join([*lines, f"ordering errors: {describe_errors(self)}", *describe_faults(self)])

    def score(self, result: Any) -> dict[str, float]:
        """The `error` (NRMSE), `moving_error`, `ssim`, `readouts_right` and the faults' scores of a reconstruction."""
        return score(self, result)

    def truth_arrays(self) -> dict[str, np.ndarray]:
        """What a truth file holds."""
        arrays = {name: np.asarray(getattr(self, name)) for name in ("img", "mps", "perm", "reversed", "offset")}
        if self.regions:
            arrays |= {"region_names": np.array(list(self.regions)), "regions": np.array(list(self.regions.values()))}
        if self.wrapped_mps is not None:
            arrays["wrapped_mps"] = self.wrapped_mps
        return arrays | fault_arrays(self.corrections)


def simulate_scan(
    series: str | ArrayLike = "heart",
    *,
    shape: tuple[int, int] | None = None,
    frames: int | None = None,
    rank: int | None = None,
    geometry: Geometry | None = None,
    texture: float = 0.0,
    series_snr: float = math.inf,
    rough_phase: float = 0.0,
    flow_phase: float = 0.0,
    breathing_phase: float = 0.0,
    fat_phase: float = 0.0,
    echo_spacing: float | None = None,
    inversion_spacing: float | None = None,
    sampling: str = "radial",
    readouts: int | None = None,
    acceleration: int | None = None,
    time_interleaved: bool = False,
    calibration_lines: int = 0,
    reference_lines: int = 0,
    partial_echo: float = 1.0,
    oversampling: int = 1,
    phase_fov: float = 1.0,
    fine_grid: int = 1,
    coils: int = 8,
    coil_array: str = "ring",
    snr: float = 30.0,
    noise_correlation: float = 0.0,
    noise_spread: float = 0.0,
    block_size: int | None = None,
    share: float = 1.0,
    unit: str = "readout",
    per_frame: bool = False,
    order: str | None = None,
    reverse: str | None = None,
    offset: int = 0,
    fault: str | None = None,
    fault_size: float | None = None,
    delay: Sequence[float] | None = None,
    angle_step: float | None = None,
    angle_rule: str | None = None,
    skipped_steps: int = 0,
    lost_readouts: int = 0,
    extra_readouts: int = 0,
    ghost_shift: float = 0.0,
    ghost_phase: float = 0.0,
    shots: int = 1,
    readout_phase: float = 0.0,
    eddy_phase: float = 0.0,
    spikes: int = 0,
    noise_readouts: int = 0,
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
        texture: the relative size of a fixed fine grain in the series.
        series_snr: in dB, the mean power of the series over that of noise in the truth itself, new in each frame.
        rough_phase: in degrees, the standard deviation of a fixed, uneven phase.
        flow_phase: in degrees, the peak of a pulsing phase in the blood.
        breathing_phase: in degrees, the peak of a phase that comes and goes across the whole body.
        fat_phase: in degrees, the phase of fat against water.
        echo_spacing: in ms; the frames are gradient echoes of the first image.
        inversion_spacing: in ms; the frames show the first image as it recovers from an inversion.
        sampling: "radial" (golden angle), "tiny-golden", "fixed-radial" (the same spokes in every frame), "spiral",
            "lines" (variable-density Cartesian) or "full".
        readouts: in a frame; by default 24 spokes, 8 spiral arms or a quarter of the lines.
        acceleration: with sampling "lines", take every R-th line instead of a random draw.
        time_interleaved: those lines move on by one from frame to frame.
        calibration_lines: central lines that are embedded among them in every frame.
        reference_lines: the central lines of a separate scan of another contrast, in `scan.reference`.
        partial_echo: the share of each line or spoke that is measured; its start is left out.
        oversampling: of the readout. For lines it widens `img_shape`, and `geometry.matrix` is the image's shape.
        phase_fov: the share of the rows in the field of view, from 0.5 to 1. The rest of the body folds in.
        fine_grid: take the samples from a grid this many times as fine as the image's. A phantom is drawn finer;
            an array is the fine grid, and its image is smaller.
        coils: the number of receive coils.
        coil_array: "ring", "winding" (every mix of the coils has a null), "random" or "one-sided".
        snr: in dB, the mean power of the coil images over that of the noise in a sample; inf for none.
        noise_correlation: between neighbouring coils. This or a spread adds a noise scan, in `scan.noise`.
        noise_spread: in dB, the noise power of the noisiest coil over that of the quietest.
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
        delay: (x, y), or for spokes (x, y, cross): the samples by which the gradients lag.
        angle_step: the degrees by which the readouts really turn, whatever the sampling states.
        angle_rule: the same by name, such as "uniform", "turns-5-360", "tiny-golden-7", "golden-mod-180" or "raga-377".
        skipped_steps: so many readouts are played before each frame, and not recorded.
        lost_readouts: so many never reach the file, and every later one gets the label of the one before.
        extra_readouts: so many are stored twice, and every later one gets the label of the next.
        ghost_shift, ghost_phase: in samples and degrees, of every other group of `shots` lines, as in EPI.
        shots: the lines in such a group.
        readout_phase: in degrees, the standard deviation of a random phase of each readout.
        eddy_phase: in degrees, the phase of a spoke along x. It follows the cosine of the angle.
        spikes: so many samples get a spike, in all coils.
        noise_readouts: so many readouts hold only noise.
        seed: fixes everything. The series, coils, sampling and noise do not depend on the choice of errors.
    """
    require_choice("sampling", sampling, SAMPLINGS)
    check_array(coil_array, coils)
    noise = Noise(snr, noise_correlation, noise_spread)
    contrast = Contrast(fat_phase, echo_spacing, inversion_spacing)
    grain = Grain(texture, series_snr)
    phase = Phase(rough_phase, flow_phase, breathing_phase)
    streams = random_streams(seed)
    anatomy_rng, coil_rng, sampling_rng, noise_rng, error_rng = streams[:5]
    contrast_rng, grain_rng, phase_rng, mixing_rng, noise_scan_rng, reference_rng = streams[5:11]
    slip_rng, receiver_rng = streams[11:]

    source = checked_source(series, shape, frames, fine_grid, still=contrast.spacing is not None)
    frames = source.frames
    grids = Grids(source.shape, fine_grid, phase_fov, oversampling, cartesian=sampling in CARTESIAN)
    regular = regular_lines(grids.image[-2], acceleration, time_interleaved, calibration_lines)
    plan = Sampling(sampling, grids, readout_count(sampling, grids.image, readouts, regular), partial_echo, regular)
    size = faults.checked_size(fault, fault_size, sampling, plan.samples)
    if reference_lines != 0:
        require_count("reference lines", reference_lines, grids.image[-2], "the lines of the image")
    if rank is not None:
        require_count("rank", rank, min(frames, math.prod(grids.body)), "the highest that the series can have")
    _check_size(frames, coils, plan, noise)
    angles: dict[str, Any] = {"angle_step": angle_step, "angle_rule": angle_rule, "skipped_steps": skipped_steps}
    gradients, count = Gradients.checked(plan, fault, size, delay=delay, **angles), frames * plan.readouts
    slips = Slips.drawn(count, lost_readouts, extra_readouts, slip_rng)
    receiver = ReceiverFaults(ghost_shift, ghost_phase, shots, readout_phase, eddy_phase, spikes, noise_readouts)
    receiver.require_fit(sampling, count, plan.readouts, plan.samples)
    misorder = draw_misorder(
        frames,
        plan.readouts,
        plan.samples,
        error_rng,
        block_size=block_size,
        share=share,
        unit=unit,
        per_frame=per_frame,
        order=order,
        reverse=reverse,
        offset=offset,
    )

    anatomy = source.make(grids, geometry, anatomy_rng)
    if contrast.spacing is not None:  # held still, as the frames will be
        geometry = replace(anatomy.geometry, frame_time=contrast.spacing / 1000)
        anatomy = replace(anatomy, geometry=geometry, poses=[*anatomy.poses[:1]] * frames)
    body = grain.apply(contrast.apply(anatomy, frames, contrast_rng), grids, grain_rng)
    if not np.iscomplexobj(anatomy.img):
        body = body * smooth_phase(grids.body, anatomy_rng)
    body = phase.apply(body, anatomy, phase_rng)
    if rank is not None:
        body = _cut_to_rank(body, rank)

    maps = coil_maps(coil_array, coils, grids.body, coil_rng)
    img = grids.truth(body, maps)
    deviation = noise.deviation(np.mean(np.abs(img) ** 2, dtype=np.float64) / coils)
    scanner = Scanner(grids, maps, deviation, noise.mixing(coils, mixing_rng))
    planned = plan.trajectory(frames, sampling_rng)
    played = gradients.measured_coord(planned, slips.numbers(count).reshape(frames, -1))
    clean = scanner.measure(body, played, anatomy.geometry, noise_rng)
    reference = (
        scanner.reference_scan(body, reference_lines, anatomy.geometry, reference_rng) if reference_lines else None
    )
    clean = clean.replace(noise=scanner.noise_scan(noise_scan_rng), reference=reference)

    scan, received = receiver.applied(clean, scanner.noise, receiver_rng)
    if grids.cartesian:  # spokes and arms were measured where the slips put them
        scan = slips.applied(scan)
    ksp, stated = faults.mislabel(fault, size, scan.ksp, planned, error_rng)
    present: Any = scan.present if fault not in ("swapped-loops", "frame-order") else None
    scan = misorder.stored(scan.replace(ksp=ksp, coord=stated, present=present))
    error = (misorder.perm, misorder.reversed, misorder.offset)
    truth = (anatomy.regions, grids.wrapped_maps(maps), (*gradients.truth(), *slips.truth(), *received))
    return Simulation(scan, clean, img, grids.at_pixels(maps), *error, *truth)


def random_streams(seed: int) -> list[np.random.Generator]:
    """A new stream goes at the end, so that a seed keeps its scan."""
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}")
    return np.random.default_rng(seed).spawn(13)


def _check_size(frames: int, coils: int, plan: Sampling, noise: Noise) -> None:
    pixels = math.prod(plan.grids.body)
    values = max(
        frames * coils * plan.readouts * plan.samples,
        frames * pixels,
        coils * pixels * (plan.grids.oversampling if plan.grids.cartesian else 1),
        0 if noise.white else coils * max(coils, NOISE_SCAN_SAMPLES),
    )
    if values > MAX_VALUES:
        raise InputError(f"this simulation needs an array of {values} values; the limit is {MAX_VALUES}")
    require_memory("this simulation", 8 * _COPIES * values, "choose a smaller shape, or fewer frames or coils")


def _cut_to_rank(img: np.ndarray, rank: int) -> np.ndarray:
    left, values, right = np.linalg.svd(img.reshape(len(img), -1), full_matrices=False)
    return ((left[:, :rank] * values[:rank]) @ right[:rank]).reshape(img.shape)
