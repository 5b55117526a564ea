"""A dynamic scan: its samples, where it says they lie, and where it was taken."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, SupportsInt

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError, UnitsError, require_count

MAX_IMAGE_SIDE = 4096
MAX_SERIES_VOXELS = 2**31


@dataclass(frozen=True, repr=False)
class Geometry:
    """Where and when the images lie. None means that the file did not say.

    Attributes:
        voxel_size: in mm along (x, y, z), where x is the last image axis.
        frame_time: the seconds from one frame to the next.
        affine: (4, 4), from voxel indices (x, y, z) to RAS coordinates in mm.
        matrix: the size to which the images are cropped, if `img_shape` includes oversampling.
    """

    voxel_size: tuple[float, float, float] | None = None
    frame_time: float | None = None
    affine: np.ndarray | None = None
    matrix: tuple[int, ...] | None = None

    def __repr__(self) -> str:
        return f"Geometry: {self.describe()}"

    def describe(self) -> str:
        """What is known, in one line."""
        facts = [
            self.voxel_size is not None and f"voxels of {by(self.voxel_size)} mm",
            self.frame_time is not None and f"{self.frame_time:.4g} s a frame",
            self.matrix is not None and f"images cropped to {by(self.matrix)}",
            self.affine is not None and "position known",
        ]
        return ", ".join(fact for fact in facts if fact) or "unknown"


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """The k-space of one slice or volume over time. The arrays are checked here and never written to.

    `load` reads a scan from a file, and `scan_from_grid` makes one from a zero-filled array. A readout is one line,
    spoke or spiral arm.

    Attributes:
        ksp: (frames, coils, readouts, samples) complex64.
        coord: (frames, readouts, samples, ndim) float32, in cycles per field of view. The frame axis may be left
            out, or have length 1, if all frames share a trajectory.
        img_shape: the image's ndim sizes; ndim is 2 or 3.
        mps: (coils, *img_shape) coil sensitivities, if they are known.
        present: (frames, readouts) bool, False for the padding of frames with fewer readouts. By default a readout
            that holds only zeros is absent.
        noise: (coils, n) noise-only samples at the bandwidth of `ksp`, for pre-whitening.
        geometry: the voxel size, the frame time and the position, as far as they are known.
        reference: a separate calibration scan for the coil maps, with the same coils and field of view. Its contrast
            and its `img_shape` may differ.
        notes: what was assumed or left out when the scan was read from its file, in whole sentences.
        warnings: signs that the file is not what it was read as. Neither these nor the notes are saved.
    """

    ksp: np.ndarray
    coord: np.ndarray
    img_shape: tuple[int, ...]
    _: KW_ONLY
    mps: np.ndarray | None = None
    present: np.ndarray = None  # type: ignore[assignment]
    noise: np.ndarray | None = None
    geometry: Geometry = field(default_factory=Geometry)
    reference: "Scan | None" = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        ksp = finite_array("ksp", self.ksp, np.complex64)
        if ksp.ndim != 4 or not ksp.size:
            raise InputError(f"ksp must have shape (frames, coils, readouts, samples), not {ksp.shape}")
        shape = checked_img_shape(self.img_shape, frames=len(ksp))
        present = _checked_present(self.present, ksp)
        checked: dict[str, Any] = {"ksp": ksp, "img_shape": shape, "present": present}
        checked["coord"] = _checked_coord(self.coord, ksp.shape, shape, present)
        if self.mps is not None:
            checked["mps"] = checked_maps(self.mps, shape, coils=ksp.shape[1])
        if self.noise is not None:
            checked["noise"] = noise = finite_array("noise", self.noise, np.complex64)
            if noise.ndim != 2 or len(noise) != ksp.shape[1]:
                raise InputError(f"noise must have shape ({ksp.shape[1]} coils, samples), not {noise.shape}")
        if not isinstance(self.geometry, Geometry):
            raise InputError(f"geometry must be a Geometry, not {type(self.geometry).__name__}")
        if self.reference is not None:
            _check_reference(self.reference, ksp.shape[1], len(shape))
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        optional = [name for name in ("mps", "noise", "reference") if getattr(self, name) is not None]
        texts = [
            counted(len(getattr(self, f"{kind}s")), kind) for kind in ("note", "warning") if getattr(self, f"{kind}s")
        ]
        lines = [
            f"Scan: {self.describe()}",
            f"ksp {self.ksp.shape}, coord {self.coord.shape}, img_shape {self.img_shape}",
            f"geometry: {self.geometry.describe()}",
        ]
        return "\n  ".join(lines + [f"also holds {', '.join(optional + texts)}"] * bool(optional or texts))

    def describe(self) -> str:
        """The scan's sizes in words."""
        counts = self.present.sum(axis=1)
        readouts = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else counts[0]
        frames, coils = counted(self.frames, "frame"), counted(self.coils, "coil")
        return f"{frames} of {readouts} readouts, {self.samples} samples each, from {coils}"

    @property
    def frames(self) -> int:
        return self.ksp.shape[0]

    @property
    def coils(self) -> int:
        return self.ksp.shape[1]

    @property
    def readouts(self) -> int:
        return self.ksp.shape[2]

    @property
    def samples(self) -> int:
        return self.ksp.shape[3]

    def replace(self, **changes: Any) -> "Scan":
        """A checked copy with some attributes changed."""
        return replace(self, **changes)

    def with_notes(self, notes: Sequence[str], warnings: Sequence[str]) -> "Scan":
        """As `replace`, but without another pass over the samples."""
        noted = copy(self)
        vars(noted).update(notes=tuple(notes), warnings=tuple(warnings))
        return noted


def require_scan(function: str, scan: object) -> None:
    if not isinstance(scan, Scan):
        raise InputError(f"{function} takes a Scan, such as load(path) returns, not {type(scan).__name__}")


def by(sizes: Iterable[float]) -> str:
    """Sizes as "208 x 256"."""
    return " x ".join(f"{size:.4g}" for size in sizes)


def counted(count: SupportsInt, noun: str) -> str:
    return f"{count} {noun}{'s' * (int(count) != 1)}"


def finite_array(name: str, values: ArrayLike, dtype: type) -> np.ndarray:
    """`values` as `dtype`, refused unless every entry is a number that the type can hold."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array") from error
    if array.dtype.kind not in ("iufc" if np.dtype(dtype).kind == "c" else "iuf"):
        raise InputError(f"{name} must hold {'' if np.dtype(dtype).kind == 'c' else 'real '}numbers, not {array.dtype}")
    with np.errstate(over="ignore", invalid="ignore"):
        converted: np.ndarray = array.astype(dtype, copy=False)
    if not np.isfinite(converted).all():
        first = tuple(int(i) for i in np.argwhere(~np.isfinite(converted))[0])
        cause = "a value too large for single precision" if np.isfinite(array[first]) else "NaN or infinity"
        raise InputError(f"{name} holds {cause}, first at index {first}")
    return converted


def checked_img_shape(img_shape: Sequence[int] | np.ndarray, frames: int = 1) -> tuple[int, ...]:
    sizes = finite_array("img_shape", img_shape, np.float64)
    if sizes.shape not in ((2,), (3,)) or (sizes != np.rint(sizes)).any():
        raise InputError(f"img_shape must be 2 or 3 whole numbers, not {sizes.ravel()[:6].tolist()}")
    shape = tuple(require_count("img_shape entry", int(n), MAX_IMAGE_SIDE, "the limit on a side") for n in sizes)
    if frames * sizes.prod() > MAX_SERIES_VOXELS:
        raise InputError(f"{frames} frames of img_shape {shape} exceed the limit of {MAX_SERIES_VOXELS} voxels")
    return shape


def checked_maps(mps: ArrayLike, img_shape: tuple[int, ...], coils: int | None = None) -> np.ndarray:
    maps = finite_array("mps", mps, np.complex64)
    if maps.shape[1:] != img_shape or coils not in (None, len(maps)):
        wanted = ", ".join(map(str, (coils or "coils", *img_shape)))
        raise InputError(f"mps must have shape (coils, *img_shape) = ({wanted}), not {maps.shape}")
    if not maps.any():
        raise InputError("mps holds only zeros")
    return maps


def _check_reference(reference: object, coils: int, ndim: int) -> None:
    if not isinstance(reference, Scan):
        raise InputError(f"reference must be a Scan, not {type(reference).__name__}")
    if (reference.coils, len(reference.img_shape)) != (coils, ndim):
        raise InputError(
            f"the reference scan has {reference.coils} coils and {len(reference.img_shape)} image axes, "
            f"but the scan has {coils} and {ndim}"
        )


def _checked_present(present: ArrayLike | None, ksp: np.ndarray) -> np.ndarray:
    filled = np.asarray(ksp.any(axis=(1, 3)))
    mask = filled if present is None else np.asarray(present)
    if mask.dtype != bool or mask.shape != filled.shape:
        raise InputError(f"present must be bool of shape (frames, readouts) = {filled.shape}, not {mask.shape}")
    if not (mask & filled).any():
        raise InputError("ksp holds only zeros")
    return mask


def _checked_coord(
    coord: ArrayLike, ksp_shape: tuple[int, ...], img_shape: tuple[int, ...], present: np.ndarray
) -> np.ndarray:
    points = finite_array("coord", coord, np.float32)
    wanted = (ksp_shape[0], *ksp_shape[2:], len(img_shape))
    if points.shape not in (wanted, wanted[1:], (1, *wanted[1:])):
        raise InputError(
            f"coord must have shape (frames, readouts, samples, ndim) = {wanted} to match ksp {ksp_shape} "
            f"and img_shape {img_shape}, not {points.shape}"
        )
    points = np.broadcast_to(points, wanted)
    check_coord_units(points[present], img_shape)
    return points


def check_coord_units(coord: np.ndarray, img_shape: tuple[int, ...]) -> None:
    """Refuse coordinates that cannot be in cycles per field of view. They are never rescaled."""
    reach = np.array([np.abs(coord[..., axis]).max() for axis in range(len(img_shape))])
    edge = np.array(img_shape) / 2
    found = f"coord reaches {np.round(reach.astype(float), 3).tolist()} for img_shape {img_shape}"
    wanted = f"it must be in cycles per field of view, up to {edge.tolist()}"
    if (reach > 1.5 * edge + 1).any():
        error = UnitsError(f"{found}; {wanted}: check its units, axes and centre")
        error.advice = "see --traj-units and --img-shape"
    elif reach.max() <= 1.01 and edge.max() > 2:
        error = UnitsError(f"{found}, like cycles per pixel; {wanted}: multiply by img_shape")
        error.advice = "--traj-units normalized"
    elif reach.max() <= np.pi * 1.01 and edge.max() >= 8:
        error = UnitsError(f"{found}, like radians; {wanted}: multiply by img_shape / 2 pi")
        error.advice = "--traj-units radians"
    elif (reach < edge / 8).all():
        error = UnitsError(f"{found}; {wanted}: check its units and the size of the image")
        error.advice = "see --traj-units and --img-shape"
    else:
        return
    raise error
