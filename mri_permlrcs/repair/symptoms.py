"""Signs that the data are not k-space as the labels have it. The judge scales every readout alike, and misses them."""

import numpy as np

from .faults.spikes import glaring
from .finding import Fault
from .judge import unit_rows
from .part import Part

_PEAK = 3.0  # times the power at the centre: more than the speckle of a few cells of k-space
_CENTRE = 2.0  # cycles per field of view
_FAR = 1 / 12  # of the extent of k-space. A poor shim moves the echo by less
_SILENT = 0.02  # of the usual power near the centre of k-space


def misplaced_peak(part: Part) -> Fault | None:
    """The signal of any object peaks at the centre of k-space, and falls along every axis. `part` has all slots."""
    readouts = part.readouts
    strong = readouts.present & (readouts.strength >= 0.3 * readouts.strength.max())[:, None]
    power = np.where(glaring(part), 0, readouts.power / readouts.strength[:, None, None] ** 2)[strong].ravel()
    points = part.places.coord[strong].reshape(len(power), -1)
    distance = np.linalg.norm(points, axis=1)
    middle, ring = power[distance < 0.25], power[(distance > 0.4) & (distance < _CENTRE)]
    if distance.min() > 2 * _CENTRE or (middle.size and ring.size and middle.mean() < _SILENT * ring.mean()):
        return Fault(
            "the centre of k-space is empty",
            "The centre of k-space holds no signal, so the images will hold only edges. The samples may already be "
            "weighted for density, the central lines may be out of place, or the trajectory may be a gradient "
            "waveform or lack its start.",
        )
    cells = np.rint(points / _CENTRE).astype(np.int64)
    _, first, cell = np.unique(cells @ 8192 ** np.arange(cells.shape[1]), return_index=True, return_inverse=True)
    mean, where = np.bincount(cell, power) / (np.bincount(cell) + 1), cells[first] * _CENTRE
    radius, extent = np.linalg.norm(where, axis=1), np.ptp(where, axis=0)
    if mean.max() < 10 * readouts.noise or radius.max() < 4 * _CENTRE:
        return None
    peak = where[mean.argmax()]
    central = mean[radius <= radius.min() + _CENTRE].max()
    if mean.max() > _PEAK * central and (np.abs(peak) > np.maximum(_FAR * extent, _CENTRE)).any():
        return Fault(
            "the centre of k-space is elsewhere",
            f"The signal peaks at about ({', '.join(f'{k:.0f}' for k in peak)}) cycles per field of view, not at the "
            "centre. Half spokes may have been taken for full ones, the centre in the header may be wrong, or "
            "readouts may be out of order in a way that was not found.",
        )
    for axis in np.flatnonzero(extent >= 8 * _CENTRE):
        far = np.abs(where[:, axis]) >= np.abs(where[:, axis]).max() / 2
        if _PEAK * (mean[far].max() - 3 * readouts.noise) > central:
            return Fault(
                "k-space has no peak",
                f"The signal does not fall away from the centre along image axis {axis}, so the images will hold only "
                "edges or a stripe. That axis may be in image space already, or be another axis.",
            )
    return None


def stuck_counter(part: Part) -> Fault | None:
    """Averages and navigators repeat a place too, but they agree with each other."""
    _, group, sizes = np.unique(part.places.twins, return_inverse=True, return_counts=True)
    slots = np.flatnonzero((group == sizes.argmax()) & part.readouts.present.any(axis=0))
    if len(slots) < 3 or len(slots) <= min(2 * np.median(sizes), part.places.slots / 2):
        return None
    vectors = unit_rows(part.by_frame.values[slots].reshape(len(slots), -1))
    if (vectors @ vectors.T)[~np.eye(len(slots), dtype=bool)].mean() > part.by_frame.signal[slots].mean() * 0.7:
        return None
    return Fault(
        "stuck counter",
        f"{len(slots)} readouts of each frame, from readout {part.slots.start + slots[0]} on, claim one place but "
        "hold different data.",
    )
