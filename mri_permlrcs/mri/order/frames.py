"""The search for an arrangement of each frame on its own, against the other frames."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from .evidence import Evidence, Signals, freedom, gain, unit_rows
from .finding import CONFIDENT
from .moves import assign, is_decisive, retreat
from .prior import FORBIDDEN, displacement_cost

_ROUNDS = 30
_DAMPING = 0.4


@dataclass(frozen=True, eq=False)
class Alignment:
    """(frames, places): the stored readout in each place, and the confidence in it."""

    sources: np.ndarray
    confidence: np.ndarray


def align_frames(
    signals: Signals, present: np.ndarray, valid: np.ndarray, block_size: int | None, *, rounds: int = _ROUNDS
) -> Alignment:
    """Predict each frame from the others, assign its readouts, and repeat. `signals` is linked across frames."""
    frames, slots = present.shape
    places = np.arange(slots)
    home = np.tile(places, (frames, 1))
    frame = np.arange(frames)[:, None]
    block = places // (block_size or slots)
    cost = np.where(block[:, None] == block, displacement_cost(places[:, None] - places), FORBIDDEN)
    cost = np.where(~valid[:, :, None] & present[:, None] & (places[:, None] != places), FORBIDDEN, cost)

    stored = signals.values.reshape(slots, frames, -1)
    measured = unit_rows(stored.reshape(slots * frames, -1)).reshape(slots, frames, -1)

    def worth_given(arranged: np.ndarray) -> np.ndarray:
        evidence = Evidence(Signals(arranged.reshape(signals.values.shape), signals.sure, signals.links), places)
        predicted = unit_rows(evidence.predictions.reshape(slots * frames, -1))
        nats = _TEMPER * freedom(unit_rows(arranged.reshape(slots * frames, -1)), predicted)
        correlation = predicted.reshape(slots, frames, -1).swapaxes(0, 1) @ measured.transpose(1, 2, 0)
        return nats * gain(correlation) - cost

    def arranged_by(sources: np.ndarray) -> np.ndarray:
        return stored[sources.T, frame.T]

    sources, blend = home, stored
    worth = worth_given(stored)
    for _ in range(rounds):
        previous, sources = sources, np.array([assign(one) for one in worth])
        if (sources == previous).all() or rounds == 1:
            break
        # All frames move at once, so two of them could trade their errors for ever without some memory.
        blend = _DAMPING * blend + (1 - _DAMPING) * arranged_by(sources)
        worth = worth_given(blend)
    if blend is not stored:
        worth = worth_given(arranged_by(sources))

    placed = np.take_along_axis(worth, sources[:, None], 2)
    now = placed[:, places, places]
    losses = now[:, :, None] + now[:, None] - placed - placed.swapaxes(1, 2)
    losses[:, places, places] = FORBIDDEN
    confidence = expit(-logsumexp(-losses, axis=2))
    settled = np.array([retreat(one, places, sure) for one, sure in zip(sources, confidence >= CONFIDENT, strict=True)])
    advantage = (worth[frame, places, settled] - worth[:, places, places]).sum()
    if not is_decisive(advantage, settled != home):
        settled = home
    return Alignment(settled, np.where(settled == sources, confidence, np.minimum(confidence, 1 - confidence)))


_TEMPER = 0.5
