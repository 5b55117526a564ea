"""The rules by which every search accepts moves, or takes them back."""

import numpy as np

DECISIVE = 15.0  # nats by which a repair must beat the stored order


def _cycles(perm: np.ndarray) -> list[np.ndarray]:
    """The cycles of a permutation that are longer than one."""
    seen, found = perm == np.arange(len(perm)), []
    for start in np.flatnonzero(~seen):
        cycle, at = [], start
        while not seen[at]:
            seen[at] = True
            cycle.append(at)
            at = perm[at]
        if cycle:
            found.append(np.array(cycle))
    return found


def retreat(sources: np.ndarray, home: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """Send each unsure readout to its place in `home`, unless a sure one has taken that place."""
    slots = len(sources)
    settled = np.where(sure, sources, sources % slots)
    origin = np.argsort(home)[sources % slots]
    for cycle in _cycles(origin):
        # Along a cycle, each place holds the readout that came from the next.
        cycle = np.roll(cycle, -int(sure[cycle].argmax()))
        for run in np.split(cycle, np.flatnonzero(sure[cycle])):
            if run.size and not sure[run[0]]:
                settled[run] = home[run]
            elif run.size > 2:
                settled[run[1]], settled[run[2:]] = sources[run[-1]] % slots, home[run[2:]]
    return settled


def is_decisive(advantage: float, moved: np.ndarray) -> bool:
    """Whether `advantage` nats justify the moves, given that among many readouts a few will seem to fit by chance."""
    count = max(int(moved.sum()), 1)
    return bool(advantage > DECISIVE + count * np.log(moved.size / count))


def is_clear(after: float, before: float, moved: np.ndarray, sure: np.ndarray) -> bool:
    """Whether what was moved, worth `before` nats as stored, now fits far better.

    Where the object has moved, a few readouts match a place nearby a little better, and others then follow them.
    """
    return bool(after > (2 if moved.sum() < 0.3 * sure.sum() else 1.1) * before)


def settled_confidence(confidence: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Where a move was taken back, the confidence in it counts against the readout that stays."""
    return np.where(kept, confidence, np.minimum(confidence, 1 - confidence))
