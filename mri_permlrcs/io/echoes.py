"""Bipolar echoes that lack their reverse flag. Each echo is a scan of its own, so only the first can give them away."""

import numpy as np

from .notes import Notes

CENTRAL_LINES = 8  # that are compared
CLEARLY_BETTER = 4  # times less misfit
SAME_OUTLINE = 0.01  # the misfit that decay and noise leave between two echoes
MIRRORED_ECHO = (
    "This echo seems to be stored backwards: it shows the mirror image of the first echo, as bipolar echoes do "
    "without their reverse flag. With --frames-from contrast the echoes are checked, and turned, as one series."
)


def doubt_direction(lines: np.ndarray, first_echo: np.ndarray, notes: Notes) -> None:
    if seems_mirrored(lines, first_echo):
        notes.warnings.append(MIRRORED_ECHO)


def seems_mirrored(lines: np.ndarray, first_echo: np.ndarray) -> bool:
    """Both are the same central lines (lines, coils, samples). An echo that is stored backwards is a mirror image."""
    own, first = (np.linalg.norm(np.fft.ifft(values), axis=0) for values in (lines, first_echo))
    mirrored = np.roll(own[:, ::-1], 1, axis=1)  # the profiles have their centre at index 0
    misfit, mirrored_misfit = (
        1 - np.vdot(profiles, first) / (np.linalg.norm(profiles) * np.linalg.norm(first))
        for profiles in (own, mirrored)
    )
    return bool(misfit > max(SAME_OUTLINE, CLEARLY_BETTER * mirrored_misfit))
