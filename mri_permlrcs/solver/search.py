"""Find the permutation before U, B or the rank is known, by soft assignments.

The back-projections m_k = A_k^H P^T y_k share a few directions only when P is right. So each frame is predicted from
the others, as sum over l != k of m_l <m_l, m_k>, and the predictions score every pairing of a stored with a true row.
P is held as a doubly stochastic matrix. It starts uniform in each block, which is the paper's collapsed system, and
each round sharpens it, which in turn sharpens the predictions. No frame predicts itself, so nothing is overfitted,
and this works with too few block sums to determine b_k.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .frames import FrameSensing
from .permutation import assign_blocks, block_slices
from .spectral import normalise_frames

# Log-odds for each standard deviation of score. Much less never leaves the uniform start; much more locks onto noise.
# The lower does better on large problems and the higher on small ones, so the starts take turns.
_SHARPNESS = (1.1, 1.5)
# Assigned pairs that score this many standard deviations on average are beyond chance.
_DECISIVE = 6.0
_AGREEMENT = 0.95
_RESTART_SPREAD = 1.0
_BALANCING_STEPS = 30


class Ordering(NamedTuple):
    perm: np.ndarray
    evidence: float  # the mean score of the assigned pairs, in standard deviations of a wrong pair's score

    @property
    def decisive(self) -> bool:
        return self.evidence >= _DECISIVE


def search_permutation(
    sensing: FrameSensing, y: np.ndarray, block_size: int, *, rounds: int = 20, starts: int = 8
) -> Ordering:
    """The best-supported permutation. A round is two passes over A, and a start that settles on noise stays there."""
    slots = y.shape[1] // sensing.width
    stored = _to_blocks(normalise_frames(y).astype(sensing.dtype), slots, block_size)
    real = _to_blocks(np.ones((1, slots), stored.real.dtype), slots, block_size)
    rng = np.random.default_rng(0)
    best = Ordering(np.arange(slots), -math.inf)
    for start in range(starts):
        turn, which = divmod(start, len(_SHARPNESS))
        odds = rng.normal(0, _RESTART_SPREAD if turn else 0, (len(real), block_size, block_size)).astype(real.dtype)
        earlier_best, last = best, np.full(slots, -1)
        for ordering in islice(_sharpen(sensing, stored, real, odds, _SHARPNESS[which]), rounds):
            best = max(best, ordering, key=lambda candidate: candidate.evidence)
            if best.decisive:
                return best
            if _agree(ordering.perm, last):
                break
            last = ordering.perm
        # Few frames cannot give a decisive score, so two starts that agree end the search too.
        if _agree(last, earlier_best.perm):
            break
    return best


def _agree(perm: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.mean(perm == other) >= _AGREEMENT)


def _sharpen(
    sensing: FrameSensing, stored: np.ndarray, real: np.ndarray, odds: np.ndarray, sharpness: float
) -> Iterator[Ordering]:
    """The rounds from one start. `real` is 1 for a slot, and 0 for the padding of a short block."""
    slots, block_size = int(real.sum()), real.shape[2]
    sizes = [block.stop - block.start for block in block_slices(slots, block_size)]
    allowed = real.swapaxes(1, 2) * real
    soft = earlier = _balance(odds, allowed)
    echo = 0.0
    while True:
        predicted = _to_blocks(_predict_from_others(sensing, stored, soft), slots, block_size)
        predicted -= real * predicted.sum(2, keepdims=True) / real.sum(2, keepdims=True)
        spread = float(np.linalg.norm(predicted)) / math.sqrt(slots * (2 if np.iscomplexobj(stored) else 1))
        if not spread > 0:
            return
        scores = (stored.conj().swapaxes(1, 2) @ predicted).real / spread - echo * earlier
        perm = assign_blocks([score[:size, :size] for score, size in zip(scores, sizes, strict=True)])
        yield Ordering(perm, float(scores.reshape(-1, block_size)[np.arange(slots), perm % block_size].mean()))
        earlier, soft = soft, _balance(sharpness * scores, allowed)
        echo = sharpness * _echo(soft, earlier, slots)


def _predict_from_others(sensing: FrameSensing, stored: np.ndarray, soft: np.ndarray) -> np.ndarray:
    """Each frame's data in true order, up to a common factor: (q, m)."""
    frames, rows, unknowns = sensing.shape
    expected = stored @ soft
    power = _frame_power(expected, frames)
    # A frame with less power than chance gives speaks against its direction, and gets a negative weight.
    weights = 1 - _divide(_frame_power(expected @ soft.swapaxes(1, 2), frames), power * power)
    data = expected.swapaxes(0, 1).reshape(frames, sensing.width, -1).swapaxes(1, 2).reshape(frames, -1)
    images = sensing.adjoint(data[:, :rows])
    gains = np.sqrt(_divide(power, np.vecdot(images, images).real))[:, None]
    images *= gains
    own = weights * power
    series = np.linalg.multi_dot([images, images.conj().T * weights, images])
    # Take out the frame's own term, and the multiple of the identity that the others add up to.
    series -= images * (own + (own.sum() - own) / unknowns)[:, None]
    return sensing.forward(series * gains)


def _echo(soft: np.ndarray, earlier: np.ndarray, slots: int) -> float:
    """How much of the earlier assignment comes back in the next scores through noise alone, at a sharpness of 1.

    This is the Onsager term of approximate message passing, for scores that are cubic in the assignment.
    """
    now, then, shared = (float(np.vdot(*pair)) for pair in ((soft, soft), (earlier, earlier), (soft, earlier)))
    return 3 * shared**2 * (slots - now) / (now * then) ** 1.5


def _balance(log_odds: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Sinkhorn's scaling of exp(log_odds) to rows and columns that sum to 1."""
    soft = (np.exp(log_odds - log_odds.max(2, keepdims=True)) + 1e-20) * allowed
    for _ in range(_BALANCING_STEPS):
        soft = _divide(soft, soft.sum(1, keepdims=True))
        soft = _divide(soft, soft.sum(2, keepdims=True))
    return soft


def _to_blocks(data: np.ndarray, slots: int, block_size: int) -> np.ndarray:
    """(q, m) to (blocks, q * width, block_size), with zeros after the end of a short block."""
    rows = data.reshape(len(data), slots, -1).swapaxes(1, 2).reshape(-1, slots)
    return np.pad(rows, ((0, 0), (0, -slots % block_size))).reshape(len(rows), -1, block_size).swapaxes(0, 1)


def _frame_power(blocks: np.ndarray, frames: int) -> np.ndarray:
    return np.vecdot(blocks, blocks).real.sum(0).reshape(frames, -1).sum(1)


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Zero where `bottom` is."""
    return top / np.where(bottom > 0, bottom, np.inf)
