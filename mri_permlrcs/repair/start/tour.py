"""A guess for lines that may be anywhere in their frame: the path that joins each to the two most like it."""

import numpy as np

from ...model.heldout.predictor import Signals

_FEW_CHANNELS = 3  # too few to unfold every third line
_GROUP = 16  # columns over which the coils and the outline hardly change


def has_tour(signals: Signals) -> bool:
    """Fixed lines of a plane, with channels enough to show which lie side by side."""
    places, channels = signals.places, signals.values.shape[-1]
    return places.fixed and places.lines is not None and places.lines.shape[-1] == 1 and channels > _FEW_CHANNELS


def relatedness(lines: np.ndarray) -> np.ndarray:
    """How well some mix of the channels takes each of the `lines` (lines, columns, channels) to each other."""
    width = min(_GROUP, lines.shape[1])
    groups = lines[:, : lines.shape[1] // width * width].reshape(len(lines), -1, width, lines.shape[-1])
    spans = groups @ groups.conj().mT
    spans = (spans / np.sqrt(np.linalg.norm(spans, axis=(2, 3), keepdims=True) + 1e-20)).reshape(len(lines), -1)
    spans /= np.linalg.norm(spans, axis=1, keepdims=True) + 1e-20
    return np.asarray((spans @ spans.conj().T).real)


def tour(likeness: np.ndarray) -> np.ndarray:
    """The lines in the order of a path that is built from the likeliest pairs first."""
    count = len(likeness)
    pairs, other_end = np.triu_indices(count, 1), list(range(count))
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for a, b in np.transpose(pairs)[np.argsort(-likeness[pairs])].tolist():
        if len(neighbours[a]) < 2 and len(neighbours[b]) < 2 and other_end[a] != b:
            first, last = other_end[a], other_end[b]
            other_end[first], other_end[last] = last, first
            neighbours[a].append(b)
            neighbours[b].append(a)
    path = [min(range(count), key=lambda line: len(neighbours[line]))]
    while len(path) < count:
        path.append(next(line for line in neighbours[path[-1]] if line not in path[-2:]))
    return np.array(path)


def strangers(likeness: np.ndarray) -> np.ndarray:
    """For each two consecutive lines, whether neither has the other among the two that are most like it."""
    rank, line = np.argsort(np.argsort(-likeness, axis=1), axis=1), np.arange(1, len(likeness))
    return np.asarray(np.minimum(rank[line, line - 1], rank[line - 1, line]) > 2)
