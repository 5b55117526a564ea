"""A textured short-axis section of a chest, at rest and in motion. Positions run from -1 to 1 across the image."""

import numpy as np
import scipy.ndimage
import scipy.special

HEART_CENTRE = (-0.08, 0.14)
_FINE = 2  # the resting picture is finer than the image, so that moving it does not blur it
_EDGE_PIXELS = 0.3

# Painted in this order: tissue, centre (y, x), half axes (y, x), tilt in radians, depth of the outline's ripple.
_ELLIPSES = (
    ("fat", (0.0, 0.0), (0.80, 0.93), 0.0, 0.012),
    ("muscle", (0.0, 0.0), (0.73, 0.86), 0.0, 0.018),
    ("lung", (-0.04, -0.43), (0.50, 0.30), 0.22, 0.04),
    ("lung", (0.03, 0.46), (0.50, 0.28), -0.12, 0.04),
    ("liver", (0.36, -0.27), (0.25, 0.42), 0.2, 0.05),
    ("stomach", (0.40, 0.40), (0.13, 0.17), -0.5, 0.08),
    ("fat", (-0.10, 0.02), (0.335, 0.43), 0.1, 0.04),
    ("myocardium", (-0.12, -0.11), (0.275, 0.26), 0.3, 0.04),
    ("right ventricle", (-0.12, -0.11), (0.245, 0.23), 0.3, 0.06),
    ("myocardium", HEART_CENTRE, (0.255, 0.25), 0.0, 0.015),
    ("defect", (0.08, 0.25), (0.05, 0.11), -0.6, 0.05),
    ("left ventricle", HEART_CENTRE, (0.18, 0.175), 0.0, 0.035),
    ("myocardium", (-0.16, 0.235), (0.032, 0.04), 0.4, 0.1),
    ("myocardium", (0.025, 0.18), (0.03, 0.038), -0.3, 0.1),
    ("muscle", (0.38, 0.14), (0.082, 0.082), 0.0, 0.0),
    ("aorta", (0.38, 0.14), (0.062, 0.062), 0.0, 0.0),
    ("bone", (0.59, 0.02), (0.10, 0.12), 0.0, 0.06),
    ("bone", (-0.63, 0.0), (0.04, 0.11), 0.0, 0.05),
    *(("bone", (0.655 * np.sin(a), 0.80 * np.cos(a)), (0.05, 0.025), a, 0.0) for a in np.arange(0.3, 6.2, 0.63)),
)
TISSUES = (*dict.fromkeys(ellipse[0] for ellipse in _ELLIPSES), "vessel")


def positions(shape: tuple[int, ...]) -> list[np.ndarray]:
    """One array for each axis, which broadcast to the pixel centres."""
    return list(np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in shape), indexing="ij", sparse=True))


def random_field(shape: tuple[int, int], rng: np.random.Generator, *, cycles: float) -> np.ndarray:
    """Unit-variance texture with detail at all scales finer than about `cycles` per image."""
    ky, kx = np.fft.fftfreq(shape[0], 1 / shape[0]), np.fft.rfftfreq(shape[1], 1 / shape[1])
    spectrum = np.fft.rfft2(rng.standard_normal(shape)) / (cycles**2 + ky[:, None] ** 2 + kx**2)
    field = np.fft.irfft2(spectrum, shape)
    return ((field - field.mean()) / field.std()).astype(np.float32)


class Chest:
    """The share of each of TISSUES at every point at rest, and the motion that carries those points."""

    def __init__(self, shape: tuple[int, int], rng: np.random.Generator) -> None:
        self.shape = shape
        self.fine_shape = (_FINE * shape[0], _FINE * shape[1])
        self.shares = self._tissue_shares(rng)

    def _tissue_shares(self, rng: np.random.Generator) -> np.ndarray:
        shares = np.zeros((len(TISSUES), *self.fine_shape), np.float32)

        def cover(tissue: str, opacity: np.ndarray) -> None:
            shares[...] *= 1 - opacity
            shares[TISSUES.index(tissue)] += opacity

        y, x = positions(self.fine_shape)
        edge = _EDGE_PIXELS * 2 / min(self.shape)
        for tissue, centre, axes, tilt, ripple in _ELLIPSES:
            turned = (x - centre[1] + 1j * (y - centre[0])) * np.exp(-1j * tilt)
            unit = (turned.real / axes[1] + 1j * turned.imag / axes[0]).astype(np.complex64)
            angle = np.angle(unit)
            outline = 1 + ripple * sum(np.cos(n * angle + rng.uniform(0, 7)) * 2 / n for n in (3, 5, 8, 13))
            cover(tissue, scipy.special.expit((outline - np.abs(unit)) * (min(axes) / edge)).astype(np.float32))
        perfused = shares[TISSUES.index("liver")] + 0.4 * shares[TISSUES.index("lung")]
        cover("vessel", perfused * scipy.special.expit(5 * (random_field(self.fine_shape, rng, cycles=22) - 1.7)))
        return shares

    def paint(self, values: dict[str, float]) -> np.ndarray:
        """The resting picture with a value for each tissue; those left out are 0."""
        return np.tensordot(np.array([values.get(tissue, 0) for tissue in TISSUES], np.float32), self.shares, 1)

    def view(self, picture: np.ndarray, *, contraction: float = 0, breath: float = 0) -> np.ndarray:
        """The image of a resting picture. `contraction` is 1 at end systole, and `breath` 1 at full inspiration."""
        y, x = positions(self.shape)
        y = y / (1 + 0.012 * breath)
        inside_ribs = scipy.special.expit((0.85 - np.hypot(y / 0.66, x / 0.82)) / 0.07)
        y, x = y - 0.05 * breath * inside_ribs, x - 0.012 * breath * inside_ribs
        # Muscle keeps its area, so every ring around the ventricle encloses the same amount less.
        offset = x - HEART_CENTRE[1] + 1j * (y - HEART_CENTRE[0])
        squared = np.abs(offset) ** 2
        near = np.exp(-((squared / 0.2) ** 2))
        stretch = np.sqrt(1 + 0.021 * contraction * near / (squared + 0.004))
        offset = offset * stretch * np.exp(0.1j * contraction * near)
        free_wall = np.exp(-(((x + 0.27) / 0.2) ** 2) - ((y + 0.13) / 0.3) ** 2)
        at_rest = (offset.imag + HEART_CENTRE[0], offset.real + HEART_CENTRE[1] - 0.06 * contraction * free_wall)
        index = [(place + 1) * n / 2 - 0.5 for place, n in zip(at_rest, self.fine_shape, strict=True)]
        return scipy.ndimage.map_coordinates(picture, index, order=1, mode="nearest")

    def region(self, tissue: str) -> np.ndarray:
        """The pixels that are nearly all `tissue` at rest; in a tiny image, those with the most of it."""
        share = self.view(self.paint({tissue: 1}))
        return share >= 0.9 * share.max()
