"""Dynamic phantoms: magnitude series (frames, y, x) with a peak of one. None is exactly low rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..scan import Geometry
from .anatomy import TISSUES, Chest, random_field

FIELD_OF_VIEW_MM = 320.0
SLICE_MM = 8.0
REGIONS = ("right ventricle", "left ventricle", "myocardium", "defect")

Pose = dict[str, float]  # the keywords of Chest.view


@dataclass(frozen=True, eq=False)
class Series:
    img: np.ndarray
    geometry: Geometry = field(default_factory=Geometry)
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    chest: Chest | None = None  # a phantom's anatomy
    poses: Sequence[Pose] = ()  # and how it lies in each frame


# For each tissue: signal in a cine, signal before contrast, proton density, T2 in seconds.
_PROPERTIES = {
    "fat": (0.72, 0.30, 1.0, 0.120),
    "muscle": (0.22, 0.10, 0.7, 0.032),
    "lung": (0.04, 0.02, 0.1, 0.020),
    "liver": (0.33, 0.15, 0.75, 0.040),
    "stomach": (0.55, 0.07, 0.9, 0.400),
    "myocardium": (0.25, 0.10, 0.78, 0.048),
    "right ventricle": (0.85, 0.07, 0.9, 0.170),
    "defect": (0.25, 0.10, 0.84, 0.075),
    "left ventricle": (0.92, 0.07, 0.92, 0.240),
    "aorta": (0.85, 0.07, 0.92, 0.240),
    "bone": (0.42, 0.18, 0.5, 0.070),
    "vessel": (0.70, 0.07, 0.85, 0.180),
}
_CINE, _BEFORE_CONTRAST, _DENSITY, _T2 = ({name: _PROPERTIES[name][i] for name in TISSUES} for i in range(4))
BLOOD = {"right ventricle": 1.0, "left ventricle": 1.0, "aorta": 1.0}

# The first pass: arrival and time to the peak as shares of the scan, the peak, and the level that stays.
_BOLUS = {
    "right ventricle": (0.08, 0.10, 0.95, 0.20),
    "lung": (0.14, 0.12, 0.07, 0.02),
    "left ventricle": (0.21, 0.13, 0.85, 0.22),
    "aorta": (0.24, 0.13, 0.80, 0.22),
    "vessel": (0.28, 0.22, 0.35, 0.22),
    "myocardium": (0.29, 0.22, 0.16, 0.12),
    "defect": (0.36, 0.35, 0.04, 0.06),
    "liver": (0.45, 0.50, 0.10, 0.10),
    "muscle": (0.35, 0.60, 0.01, 0.02),
}


def heart(shape: tuple[int, int], frames: int, rng: np.random.Generator) -> Series:
    """A real-time cine at 40 ms a frame: an uneven beat of about 0.9 s, a breath of 4 s, and swirling blood."""
    frame_time = 0.04
    chest = Chest(shape, rng)
    resting = chest.paint(_CINE) * _texture(chest, rng)
    swirls = [0.04 * chest.paint(BLOOD) * random_field(chest.fine_shape, rng, cycles=10) for _ in range(2)]
    images, poses = [], []
    for time in frame_time * np.arange(frames):
        beats = time / 0.9 + 0.05 * np.sin(1.3 * time)
        picture = resting + np.cos(2 * np.pi * beats) * swirls[0] + np.sin(11 * time) * swirls[1]
        poses.append({"contraction": _contraction(beats % 1), "breath": np.sin(np.pi * time / 4) ** 4})
        images.append(chest.view(picture, **poses[-1]))
    return _series(chest, images, poses, frame_time)


def perfusion(shape: tuple[int, int], frames: int, rng: np.random.Generator) -> Series:
    """The first pass of a contrast bolus over 40 s, gated, in shallow breathing, with a poorly perfused segment."""
    duration = 40.0
    chest = Chest(shape, rng)
    texture = _texture(chest, rng)
    before = chest.paint(_BEFORE_CONTRAST)
    images, poses = [], []
    for progress in np.arange(frames) / frames:
        contrast = chest.paint({tissue: _enhancement(progress, *bolus) for tissue, bolus in _BOLUS.items()})
        time = progress * duration
        breath, mistriggering = 0.3 * np.sin(np.pi * time / 4.7) ** 4, 0.04 * (1 + np.sin(2.9 * time))
        poses.append({"contraction": mistriggering, "breath": breath})
        images.append(chest.view((before + contrast) * texture, **poses[-1]))
    return _series(chest, images, poses, duration / frames)


def relaxation(shape: tuple[int, int], frames: int, rng: np.random.Generator) -> Series:
    """T2 decay over echo times up to 200 ms. T2 varies within each tissue, and the held breath drifts."""
    spacing = 0.2 / frames
    chest = Chest(shape, rng)
    texture = _texture(chest, rng)
    rate = np.exp(0.12 * random_field(chest.fine_shape, rng, cycles=6))
    images, poses = [], []
    for echo in range(1, frames + 1):
        decayed = sum(
            share * _DENSITY[tissue] * np.exp(rate * (-echo * spacing / _T2[tissue]))
            for tissue, share in zip(TISSUES, chest.shares, strict=True)
        )
        poses.append({"breath": 0.1 * echo / frames})
        images.append(chest.view(decayed * texture, **poses[-1]))
    return _series(chest, images, poses, spacing)


PHANTOMS: dict[str, Callable[[tuple[int, int], int, np.random.Generator], Series]] = {
    "heart": heart,
    "perfusion": perfusion,
    "relaxation": relaxation,
}


def _texture(chest: Chest, rng: np.random.Generator) -> np.ndarray:
    """A factor near one: slow shading, and grain that is weaker in blood."""
    grain = 0.11 * (1 - 0.7 * chest.paint(BLOOD)) * random_field(chest.fine_shape, rng, cycles=25)
    return np.exp(grain + 0.08 * random_field(chest.fine_shape, rng, cycles=2))


def _contraction(phase: float) -> float:
    """Ejection, rapid filling, a pause and the atrial kick, over one beat from 0 to 1."""
    stage = np.interp(phase, (0, 0.36, 0.62, 0.84, 1), np.arange(5))
    eased = np.floor(stage) + np.sin(np.pi / 2 * (stage % 1)) ** 2
    return float(np.interp(eased, np.arange(5), (0, 1, 0.22, 0.17, 0)))


def _enhancement(progress: float, arrival: float, rise: float, peak: float, plateau: float) -> float:
    """A gamma variate for the first pass, on a slower rise for the recirculation."""
    since = max(progress - arrival, 0) / rise
    return float(peak * (since * np.exp(1 - since)) ** 3 + plateau * (1 - np.exp(-((since / 2) ** 2))))


def _series(chest: Chest, images: list[np.ndarray], poses: list[Pose], frame_time: float) -> Series:
    img = np.array(images, np.float32)
    pixel = FIELD_OF_VIEW_MM / max(chest.shape)
    geometry = Geometry(voxel_size=(pixel, pixel, SLICE_MM), frame_time=frame_time)
    return Series(img / img.max(), geometry, {tissue: chest.region(tissue) for tissue in REGIONS}, chest, poses)
