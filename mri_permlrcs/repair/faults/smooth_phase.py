"""The part of the lines' phases that is smooth across k-space, which the data hardly show."""

import numpy as np

_RAMPS = 128  # that are tried for each pixel of shift
_SMOOTH = 10.0  # lines
_WANDERED = 4.0  # times the variance that chance gives a smooth phase
_ALIKE, _ASTRAY = 0.6, 0.07  # the mean cosine of the phases: the least that anchors them, and the most that it may fall


def anchored(phases: np.ndarray, before: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Smooth phases shift or blur the image, and a fit may prefer that. A receiver would leave them alike instead.

    So they are taken out if chance cannot have given them. A fit that still scatters more than `before` went astray.
    """
    phases, before = np.atleast_2d(phases, before)
    index = lines[: len(phases)] - lines.min()
    phases = phases - likeliest_ramp(phases, index) * index
    if (alike := _centred(before).real.mean()) < _ALIKE:
        return np.asarray(phases)
    turns, weights = _centred(phases), np.exp(-0.5 * ((index.ravel() - np.c_[: index.max() + 1]) / _SMOOTH) ** 2)
    local, chance = weights @ turns.ravel(), np.mean(turns.imag**2) * (weights**2).sum(axis=1)
    if np.mean(local.imag**2 / chance.clip(1e-20)) > _WANDERED:
        phases = phases - np.angle(local)[index]
    return phases if _centred(phases).real.mean() > alike - _ASTRAY else before


def _centred(phases: np.ndarray) -> np.ndarray:
    """As complex numbers, with the mean of each frame taken out."""
    turns = np.exp(1j * phases)
    return np.asarray(turns * np.exp(-1j * np.angle(turns.sum(axis=1, keepdims=True))))


def likeliest_ramp(phases: np.ndarray, index: np.ndarray) -> float:
    """The one that leaves the `phases` (frames, lines) most alike. `index` counts the lines from the lowest."""
    table = np.zeros((len(phases), _RAMPS * (index.max() + 1)), complex)
    np.add.at(table, (np.arange(len(phases))[:, None], index), np.exp(1j * phases))
    return float(2 * np.pi * (np.abs(np.fft.fft(table)) ** 2).sum(axis=0).argmax() / table.shape[1])
