"""Readouts that are stored backwards."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...model.heldout.predictor import to_rows
from ..finding import turn_round
from ..judge import DECISIVE, Fit, arrange
from ..part import Part
from ..patterns import named_reversals
from .correction import NUMBER_COST, Correction, Situation

KIND = "reversal"
_OFFSETS = (0, 1, -1)
_MASKS_TRIED = 2
_MODEL_BIAS = 0.85  # the model was fitted to the stored directions, and favours them by up to this factor
_CENTRE_COST = 0.02  # of the evidence: more than other samples gain by chance, and less than a wrong centre loses
_PROFILE_POINTS = 16  # across the field of view: fine enough for the outline, and too coarse for the speckle


def propose(now: Situation) -> Iterator[Correction]:
    if now.part.places.samples < 4:
        return
    earlier = [correction.values["offset"] for correction in now.corrections if correction.kind == KIND]
    offsets = earlier[:1] or _OFFSETS
    if now.judgement.sources.ndim > 1:  # with an order for each frame, directions are sought in the stored order
        return
    rules = _by_slant(now) if now.part.places.lines is not None else _by_trial(now, offsets[0])
    for mask, cost in rules[:_MASKS_TRIED]:
        yield from (_correction(mask, offset, cost) for offset in offsets)
    for offset in offsets:
        if (mask := _one_by_one(now, offset)).any():
            yield _correction(mask, offset, mask[0].sum() * np.log(mask.shape[1]))


def turned(part: Part, mask: np.ndarray, offset: int) -> Part:
    values = part.readouts.values.copy()
    values[mask] = turn_round(values[mask].swapaxes(1, 2), offset).swapaxes(1, 2)
    return part.holding(values)


def _correction(mask: np.ndarray, offset: int, cost: float) -> Correction:
    undo = partial(turned, mask=mask, offset=offset)
    return Correction(KIND, "", undo, cost + abs(offset), relabels=True, values={"mask": mask, "offset": offset})


def _rules(now: Situation) -> list[np.ndarray]:
    """The named reversals, of the stored readouts and of their places."""
    masks = list(named_reversals(now.part.places).values())
    return list({mask.tobytes(): mask for mask in (*masks, *map(now.as_stored, masks))}.values())


def _by_slant(now: Situation) -> list[tuple[np.ndarray, float]]:
    """Parallel lines have much the same profile across the object, whatever their order. Split them by its slant."""
    power = np.abs(now.part.by_frame.values[:, :, 0].swapaxes(0, 1)) ** 2
    profile = uniform_filter1d(power, max(power.shape[2] // _PROFILE_POINTS, 1) | 1, axis=2, mode="wrap")
    slant = (profile - np.roll(profile[:, :, ::-1], 1, axis=2)).reshape(*power.shape[:2], -1)

    def agreement(mask: np.ndarray) -> float:
        return float(np.sum(np.tensordot(1 - 2 * mask.astype(np.float32), slant, 2) ** 2))

    masks = [(mask, NUMBER_COST) for mask in _rules(now) if not mask[0, 0]]  # the others are their mirror images
    for axis in (0, 1):  # any slots, or any frames
        sums = slant.sum(axis=axis)
        side = np.expand_dims(sums @ np.linalg.svd(sums, full_matrices=False)[2][0], axis)
        mask = np.broadcast_to(side * side.flat[0] < 0, slant.shape[:2])
        if mask.any() and not any((mask == known).all() for known, _ in masks):
            masks.append((mask, side.size * np.log(2)))
    # A mask that was fitted to the slants is favoured by chance, by about this factor, over one that is a rule.
    odds = [agreement(mask) / (1 if cost == NUMBER_COST else 1.5) for mask, cost in masks]
    least = agreement(np.zeros(slant.shape[:2])) / 2
    return [masks[i] for i in np.argsort(odds)[::-1] if odds[i] > least]


def _by_trial(now: Situation, offset: int) -> list[tuple[np.ndarray, float]]:
    """The rule that does best under the model as it is."""
    fits = [(fit, arrange(_backwards(now, fit, offset), fit.sources)) for fit in now.judgement.fits]

    def total(mask: np.ndarray) -> float:
        placed = np.take_along_axis(mask, np.broadcast_to(now.judgement.sources, mask.shape), 1).T[
            ..., None, None, None
        ]
        return sum(fit.total_of(np.where(placed[:, : back.shape[1]], back, fit.values)) for fit, back in fits)

    masks = [mask for mask in _rules(now) if not mask[0, 0]]
    best = max(masks, key=total, default=None)
    if best is None or total(best) < _MODEL_BIAS * total(np.zeros_like(best)):
        return []
    # Turning the others instead turns the image, and fits as well unless it moves the centre of the readouts.
    return [(best, NUMBER_COST), (~best, NUMBER_COST + _CENTRE_COST * total(best))]


def _one_by_one(now: Situation, offset: int) -> np.ndarray:
    """The slots that fit some place far better if they are turned round than any place as they are."""
    fit = now.judgement.by_slot
    worth = fit.nats(fit.predicted[0] @ fit.units(_backwards(now, fit, offset))[0].T)
    return np.broadcast_to(worth.max(axis=0) > fit.worth[0].max(axis=0) + DECISIVE / 2, now.part.places.valid.shape)


def _backwards(now: Situation, fit: Fit, offset: int) -> np.ndarray:
    """The signals of `fit`, with every readout turned round."""
    signals, readouts = fit.signals, now.part.readouts
    readouts = readouts if signals.places is now.part.places else readouts.basis
    return to_rows(
        readouts.flattened(turn_round(np.arange(signals.places.samples), offset)[signals.samples])[0].swapaxes(0, 1),
        signals.places,
    )
