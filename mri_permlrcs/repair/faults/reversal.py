"""Readouts that are stored backwards."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial, reduce

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from ...model.heldout.places import Places
from ...model.heldout.predictor import to_rows
from ..finding import Fault, turn_round
from ..judge import DECISIVE, EXPLAINED, WELL_EXPLAINED, Judgement
from ..moves import assign
from ..part import Part
from ..patterns import named_reversals, reaches_far
from ..prior import FORBIDDEN, Prior, move_cost
from ..shared_order import shared_order
from .correction import NUMBER_COST, Correction, Situation

KIND = "reversal"
_OFFSETS = (0, 1, -1)
_MASKS_TRIED = 2
_ROUNDS = 6
_MODEL_BIAS = 0.85  # the model was fitted to the stored directions, and favours them by up to this factor
_FITTED_BIAS = 1.5  # chance favours a mask that was fitted to the slants by about this factor
_FORWARD = 3.0  # nats: about one scan in twenty has readouts that run backwards
_EVIDENT = 5.0  # times the agreement under any other rule, and by chance
_CENTRE_COST = 0.02  # of the evidence: more than other samples gain by chance, and less than a wrong centre loses
_PROFILE_POINTS = 16  # across the field of view: fine enough for the outline, and too coarse for the speckle


def propose(now: Situation) -> Iterator[Correction]:
    if now.part.places.samples < 4:
        return
    if now.judgement.sources.ndim > 1:  # with an order for each frame, directions are sought in the stored order
        return
    places, (earlier, shift) = now.part.places, directions(now.corrections)
    spokes, explained = places.lines is None and places.symmetric, now.judgement.explained > EXPLAINED
    if earlier is not None:  # these are easier to tell once the order is known
        for other in set(_OFFSETS) - {shift}:
            undo = partial(_shifted, mask=earlier, by=other - shift)
            yield Correction(Fault(KIND, "", {"mask": False, "offset": other}), undo, 0, relabels=True)
        rules = [mask ^ flip for mask in _rules(now) for flip in (False, True)]
        nearest = min(rules, key=lambda mask: np.mean(mask != earlier), default=earlier)
        if 0 < np.mean(nearest != earlier) < 0.25:  # a rule saves the cost of the readouts that were named one by one
            spent = sum(correction.cost + DECISIVE for correction in now.corrections if correction.fault.kind == KIND)
            yield _correction(now, nearest != earlier, shift, NUMBER_COST - spent)
        if spokes:  # turning the others instead turns the image, and fits as well unless it moves the centre
            cost = _CENTRE_COST * sum(fit.total(fit.sources) for fit in now.judgement.fits)
            yield _correction(now, np.ones_like(earlier), shift, -cost if earlier[0, 0] else cost)
    far, odd = reaches_far(now.found), _odd_slots(places)
    doubtful = far or not explained or (places.fixed and (now.found != np.arange(places.slots)).any())
    if spokes and places.distance is None and doubtful and earlier is None and now.judgement.sources is now.found:
        hinted = far or not now.judgement.explained > WELL_EXPLAINED
        yield replace(_correction(now, odd, _offset_at_centre(now.part, odd), NUMBER_COST / 2), hinted=hinted)
        now = _in_order_of_even_part(now)

    trial = _Trial(now.judgement, _OFFSETS if earlier is None else (shift,))
    rules = (_by_trial(now, trial) if spokes else _by_slant(now)) if places.symmetric else _by_peak(now)
    for mask, cost in rules[:_MASKS_TRIED]:
        hinted = earlier is None and not (explained and places.symmetric)
        yield replace(_correction(now, mask, trial.best(mask)[1], cost), hinted=hinted)
    if earlier is None and places.lines is not None and places.symmetric and _slants_allow(now, odd):
        hinted = now.judgement.by_slot.explained < 1
        for offset in _OFFSETS[:2]:
            yield replace(_correction(now, odd, offset, NUMBER_COST + offset * DECISIVE / 2), hinted=hinted)
    for offset in trial.offsets:
        if (mask := _one_by_one(now, trial.backwards(0, offset))).any():
            yield _correction(now, mask, offset, min(mask[0].sum() * np.log(places.slots), places.slots))


def evident(now: Situation) -> Correction | None:
    """A rule that the profiles of Cartesian lines leave in no doubt. It saves a search among lines that cannot fit."""
    places = now.part.places
    if places.lines is None or not places.symmetric or places.samples < 4:
        return None
    slants = _slants(now.part)
    rules = sorted((mask for mask in _rules(now) if not mask[0, 0]), key=partial(_agreement, slants))
    rivals = [_agreement(slants, mask) for mask in (np.zeros(slants.shape[:2]), *rules[:-1])]
    if not rules or _agreement(slants, rule := rules[-1]) < _EVIDENT * max(*rivals, np.sum(slants**2)):
        return None
    return now.if_gaining(_correction(now, rule, _Trial(now.judgement, _OFFSETS).best(rule)[1], NUMBER_COST))


class _Trial:
    """Readouts turned round, under the model as it is."""

    def __init__(self, judgement: Judgement, offsets: Sequence[int]) -> None:
        self._judgement, self.offsets = judgement, offsets
        self.backwards = cache(self._backwards)

    def best(self, mask: np.ndarray) -> tuple[float, int]:
        """The evidence with the best offset, and that offset."""
        sources, fits = self._judgement.sources, self._judgement.fits

        def total(index: int, offset: int) -> float:
            turn = mask.T[sources, : fits[index].values.shape[1], None, None, None]
            return fits[index].total_of(np.where(turn, self.backwards(index, offset)[sources], fits[index].values))

        totals = [sum(total(index, offset) for index in range(len(fits))) for offset in self.offsets]
        return max(totals), self.offsets[int(np.argmax(totals))]

    def _backwards(self, index: int, offset: int) -> np.ndarray:
        """The signals of one of the judgement's fits, with every readout turned round."""
        signals, part = self._judgement.fits[index].signals, self._judgement.part
        readouts = part.readouts if signals.places is part.places else part.readouts.basis
        samples = turn_round(np.arange(part.places.samples), offset)[signals.samples]
        return to_rows(readouts.flattened(samples)[0].swapaxes(0, 1), signals.places)


def directions(corrections: Sequence[Correction]) -> tuple[np.ndarray | None, int]:
    """The stored readouts that all the reversals among `corrections` turn round between them, and their offset."""
    found = [correction.fault.values for correction in corrections if correction.fault.kind == KIND]
    return (reduce(np.logical_xor, (one["mask"] for one in found)), found[-1]["offset"]) if found else (None, 0)


def direction_confidence(judgement: Judgement) -> np.ndarray:
    """(places,): the probability that each runs as it is, and not the other way. A symmetric object cannot show it."""
    fit, trial = judgement.by_slot, _Trial(judgement, _OFFSETS)
    backwards = [fit.nats(np.vecdot(fit.predicted, fit.units(trial.backwards(0, o)[fit.sources]))) for o in _OFFSETS]
    return np.asarray(expit(2 * (fit.nats(fit.correlation) - np.max(backwards, axis=0))[0] + _FORWARD))


def follows_a_rule(mask: np.ndarray, perm: np.ndarray, places: Places) -> bool:
    """Whether the stored readouts in `mask` are those of a named reversal, as they are stored or in their places."""
    placed = np.take_along_axis(mask, np.broadcast_to(np.argsort(perm), mask.shape), 1)
    return any((rule == one)[places.valid].all() for rule in named_reversals(places).values() for one in (mask, placed))


def turned(part: Part, mask: np.ndarray, offset: int) -> Part:
    values = part.readouts.values.copy()
    values[mask] = turn_round(values[mask].swapaxes(1, 2), offset).swapaxes(1, 2)
    return part.holding(values)


def _shifted(part: Part, mask: np.ndarray, by: int) -> Part:
    values = part.readouts.values
    return part.holding(np.where(mask[..., None, None], np.roll(values, by, axis=2), values))


def _correction(now: Situation, mask: np.ndarray, offset: int, cost: float) -> Correction:
    undo = partial(turned, mask=mask, offset=offset)
    fault = Fault(KIND, "", {"mask": mask, "offset": offset})
    return Correction(fault, undo, cost + abs(offset), relabels=True, sources=now.judgement.sources)


def _in_order_of_even_part(now: Situation) -> Situation:
    """y(k) + y(-k) is the k-space of an object too, and is the same whichever way a spoke runs."""
    part, places = now.part, now.part.places
    backwards = turned(part, places.valid, 2 * int(places.radius.argmin()) + 1 - places.samples)
    even = part.holding(part.readouts.values + backwards.readouts.values)
    order = shared_order(even, Prior.of(even, now.search.block_size), known=now.found)
    return replace(now, judgement=Judgement(part, order.likeliest))


def _rules(now: Situation) -> list[np.ndarray]:
    """The named reversals, of the stored readouts and of their places."""
    masks = list(named_reversals(now.part.places).values())
    return list({mask.tobytes(): mask for mask in (*masks, *map(now.as_stored, masks))}.values())


def _by_peak(now: Situation) -> list[tuple[np.ndarray, float]]:
    """Spirals and partial echoes are strongest where they pass the centre of k-space, whatever their order."""
    profile, radius = np.log(now.part.readouts.envelope), now.part.places.radius
    forward = profile @ (radius[::-1] - radius)
    rule = min(_rules(now), key=lambda mask: forward[mask].sum(), default=forward > np.inf)
    slots = np.broadcast_to(forward.sum(axis=0) < 0, forward.shape)
    return [(mask, cost) for mask, cost in ((rule, NUMBER_COST), (slots, len(slots[0]))) if forward[mask].sum() < 0]


def _slants(part: Part) -> np.ndarray:
    """(frames, slots, features): what of each line's profile changes its sign if the line is turned round."""
    power = np.abs(part.by_frame.values[:, :, 0].swapaxes(0, 1)) ** 2
    profile = uniform_filter1d(power, max(power.shape[2] // _PROFILE_POINTS, 1) | 1, axis=2, mode="wrap")
    return np.asarray((profile - np.roll(profile[:, :, ::-1], 1, axis=2)).reshape(*power.shape[:2], -1))


def _agreement(slants: np.ndarray, mask: np.ndarray) -> float:
    return float(np.sum(np.tensordot(1 - 2 * mask.astype(np.float32), slants, 2) ** 2))


def _by_slant(now: Situation) -> list[tuple[np.ndarray, float]]:
    """Parallel lines have much the same profile across the object, whatever their order. Split them by its slant."""
    slants = _slants(now.part)
    masks = [(mask, NUMBER_COST) for mask in _rules(now) if not mask[0, 0]]  # the others are their mirror images
    for axis in (0, 1):  # any slots, or any frames
        sums = slants.sum(axis=axis)
        side = np.expand_dims(sums @ np.linalg.svd(sums, full_matrices=False)[2][0], axis)
        mask = np.broadcast_to(side * side.flat[0] < 0, slants.shape[:2])
        if mask.any() and not any((mask == known).all() for known, _ in masks):
            masks.append((mask, NUMBER_COST + side.size * np.log(2)))
    odds = [_agreement(slants, mask) / (1 if cost == NUMBER_COST else _FITTED_BIAS) for mask, cost in masks]
    least = _agreement(slants, np.zeros(slants.shape[:2])) / 2
    return [masks[i] for i in np.argsort(odds)[::-1] if odds[i] > least]


def _offset_at_centre(part: Part, mask: np.ndarray) -> int:
    """All spokes pass the centre of k-space, and agree there whatever their order."""

    def agreement(offset: int) -> float:
        centre = turned(part, mask, offset).readouts.values[:, :, part.places.radius.argmin()]
        return float(np.linalg.norm(centre.sum(axis=1)))

    return max(_OFFSETS, key=agreement)


def _odd_slots(places: Places) -> np.ndarray:
    return np.broadcast_to(np.arange(places.slots) % 2 == 1, places.valid.shape)


def _slants_allow(now: Situation, mask: np.ndarray) -> bool:
    """If the object is so symmetric that its slants say little."""
    slants = _slants(now.part)
    forward = _agreement(slants, np.zeros_like(mask))
    return bool(mask.any() and forward <= _EVIDENT * max(_agreement(slants, mask), np.sum(slants**2)))


def _by_trial(now: Situation, trial: _Trial) -> list[tuple[np.ndarray, float]]:
    masks = [mask for mask in _rules(now) if not mask[0, 0]]  # the others are the same but for a turn of the image
    totals = [trial.best(mask)[0] for mask in masks]
    least = _MODEL_BIAS * sum(fit.total(fit.sources) for fit in now.judgement.fits)
    return [(masks[int(np.argmax(totals))], NUMBER_COST)] if max(totals, default=0) > max(least, 0) else []


def _one_by_one(now: Situation, turned_round: np.ndarray) -> np.ndarray:
    """P updates in which each slot may also be turned round, under the model as it is."""
    fit, slots = now.judgement.by_slot, np.arange(now.part.places.slots)
    both = np.stack([fit.signals.values, turned_round])
    units, predictions = np.vstack([fit.stored, fit.units(both[1])]), fit.predictions
    # Readouts that claim one place cannot all be right, and turning some would only hide that.
    repeated = np.bincount(now.part.places.twins)[now.part.places.twins] > 2
    cost = move_cost(slots[:, None] - slots) + np.outer([0, 1], NUMBER_COST + FORBIDDEN * repeated)[:, None]
    for _ in range(1 if now.judgement.explained > WELL_EXPLAINED else _ROUNDS):
        worth = fit.nats(fit.units(predictions) @ units.swapaxes(1, 2)) - cost
        sources = assign(worth.max(axis=0))
        backwards = worth[:, slots, sources].argmax(axis=0)
        if not backwards.any():
            break
        predictions = fit.predictor.predict(both[backwards, sources])
    return np.broadcast_to(backwards[np.argsort(sources)] > 0, now.part.places.valid.shape)
