"""Readouts that were lost, or that are extra, so that every later one has the label of another."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.heldout.readouts import power_of
from ..finding import Fault
from ..judge import WELL_EXPLAINED, Judgement, unit_rows
from ..part import Part
from ..prior import Prior
from ..shared_order import shared_order
from ..stream import Stream
from .angles import turns
from .correction import NUMBER_COST, Correction, Fitting, Situation, Values
from .tracking import (
    REFERENCE_SPOKES,
    STRAY,
    angles_at,
    follow_lines,
    follow_spokes,
    gap_at_end,
    missing_at_start,
    slip_cost,
)

KIND = "lost or extra readouts"
_FEW = 3  # slips
_MOST_SHARE = 0.003  # of the readouts. With more slips of odd sizes, the path would fit any disorder
_REPEAT = 3.0  # times the noise. Two measurements of a line differ by 2
_STEADY = 0.8  # a slip parts two pairs of frames, and so takes at least a quarter from one


def propose(now: Situation) -> Iterator[Correction]:
    """A slip also misleads the search for the order, so it is sought in the orders that a few frames have too."""
    part, sources, lost = now.part, now.judgement.sources, not now.judgement.explained > WELL_EXPLAINED
    if now.has(KIND) or (not lost and _frames_agree(part)):
        return
    orders, few = [], max(part.places.frames // 4, 2)
    if (fault := _track(now.judgement.arranged, lost=lost)) is None:
        return
    if sources.ndim == 1 and fault.values and fault.values["readouts"][0] == part.numbers[0, 0]:
        orders.append(np.roll(sources, fault.values["slips"][0]))
    if lost and sources.ndim == 1 and part.places.frames > few and not 0 < len(fault.values.get("slips", ())) <= _FEW:
        for start in np.unique(np.linspace(0, part.places.frames - few, 3).astype(int)):
            some = part.within(slice(start, start + few))
            orders.append(shared_order(some, Prior.of(some, now.search.block_size)).sources)
    others = [replace(now, judgement=Judgement(part, order)) for order in orders]
    found = [(fault, now), *((_track(other.judgement.arranged, lost=lost), other) for other in others)]
    if not (usable := [(one, trial) for one, trial in found if one and one.values]):
        return
    fault, trial = min(usable, key=lambda pair: slip_cost(pair[0].values["slips"]).sum())
    cost = len(fault.values["slips"]) * np.log(part.numbers.size) + NUMBER_COST * slip_cost(fault.values["slips"]).sum()
    yield trial.mending(fault, undo, cost, relabels=True, sources=trial.judgement.sources)


def _frames_agree(part: Part) -> bool:
    """Fixed lines that are as alike between any two frames as between most. It spares the work of following them."""
    if not part.places.fixed or part.places.lines is None or part.places.frames < 4:
        return False
    values = part.by_frame.values
    rows = unit_rows(values.reshape(*values.shape[:2], -1)).view(np.complex64)
    likeness = np.mean(np.abs(np.vecdot(rows[:, 1:], rows[:, :-1])) ** 2, axis=0)
    return bool(likeness.min() > _STEADY * np.median(likeness))


def evident(now: Situation) -> Correction | None:
    """Lines that were lost before the first leave every frame alike. Only a gap at the end and the peak show them."""
    if now.part.places.lines is None or not missing_at_start(now.part, np.zeros(now.part.numbers.size, int)):
        return None
    fault = _track(now.part, lost=True)
    return now.mending(fault, undo, NUMBER_COST, relabels=True) if fault and fault.values else None


def measure(fitting: Fitting) -> Fault | None:
    """To the judge, frames whose lines are all one late only have another phase.

    So lost lines must be confirmed by a gap at the end, and extra ones by what they hold.
    """
    part = fitting.before
    if fitting.values:
        fault = _track(part if part.places.lines is not None else fitting.undone(None), lost=True)
        return fault if fault is None or fault.values else _fault(part, fitting.values)
    gap = gap_at_end(part)
    if part.places.lines is None or not (gap or (part.places.fixed and not _frames_agree(part))):
        return None
    if not (fault := _track(part, lost=False)) or not fault.values:
        return None
    return fault if sum(fault.values["slips"]) == gap > 0 or _are_repeats(part, fault.values) else None


def _are_repeats(part: Part, values: Values) -> bool:
    """Whether every slip goes back to a readout that it differs from by little more than noise."""
    rows = part.readouts.values.reshape(part.numbers.size, *part.readouts.values.shape[2:])
    at, slips = np.subtract(values["readouts"], part.numbers[0, 0]), np.array(values["slips"])
    if (slips > 0).any() or (at + slips < 0).any():
        return False
    change, size = (power_of(one).mean(axis=1) for one in (rows[at] - rows[at + slips], rows[at]))
    return bool((change < np.minimum(_REPEAT * part.readouts.noise, size)).all())


def undo(stream: Stream, values: Values) -> Stream:
    """Spokes get the angles that they were measured at. Lines move to their places, which keeps them on the grid."""
    numbers, shape = stream.numbers.ravel(), stream.present.shape
    path = np.append(0, np.cumsum(values["slips"]))[np.searchsorted(values["readouts"], numbers, "right")]
    if values["extra_readouts"]:
        stream = stream.without(np.isin(stream.numbers, values["extra_readouts"]))
    if not values["cartesian"]:
        return stream.turned((angles_at(stream, path[:, None]) - stream.angles.reshape(-1, 1)).reshape(shape))
    target = np.arange(len(numbers)) + path
    kept = np.flatnonzero(stream.present.ravel() & (target >= 0) & (target < len(numbers)))
    old, new = np.unravel_index(kept, shape), np.unravel_index(target[kept], shape)
    moved, present = np.zeros_like(stream.values), np.zeros(shape, bool)
    moved[new], present[new] = stream.values[old], True
    return replace(stream, values=moved, present=present)


def _track(part: Part, *, lost: bool) -> Fault | None:
    """With `lost`, the labels may be of little use from the start. A fault with no values means too many slips."""
    places, numbers = part.places, part.numbers.ravel()
    if places.lines is not None and places.valid.all() and places.frames > 1 and places.slots == part.scan.readouts:
        path, fit = follow_lines(part, lost)
    elif (
        places.coord.shape[-1] == 2
        and turns(part)
        and len(numbers) > max(REFERENCE_SPOKES, places.slots * places.fixed)
    ):
        path, fit = follow_spokes(part)
    else:
        return None
    # Steps that are skipped between all frames are those of dummy readouts, which come before the first frame too.
    if places.lines is None and places.frames > 2:
        path = path + max(int(np.median(np.diff(path)[places.slots - 1 :: places.slots])), 0)
    if not (where := np.flatnonzero(np.diff(path, prepend=0))).size:
        return None
    slips = np.diff(path, prepend=0)[where]
    if len(slips) - np.unique(slips, return_counts=True)[1].max() > _FEW + _MOST_SHARE * len(path):
        return Fault(KIND, "")
    # After n extra readouts, n places have two. The one that fits worse is extra, unless it is a plain repeat.
    extra = []
    for at, count in zip(where[slips < 0], -slips[slips < 0], strict=True):
        near = np.arange(max(at - count, 0), min(at + count, len(path)))
        extra += [n for n in near[np.argsort(fit[near])[:count]] if fit[n] < STRAY * np.median(fit)]
    values = {"readouts": numbers[where].tolist(), "slips": slips.tolist(), "extra_readouts": numbers[extra].tolist()}
    return _fault(part, values | {"cartesian": places.lines is not None})


def _fault(part: Part, values: Values) -> Fault:
    told = [
        f"{abs(slip)} {'missing before' if slip > 0 else 'extra at'} readout {slot} of frame {frame}"
        for slip, frame, slot in zip(values["slips"], *np.divmod(values["readouts"], part.scan.readouts), strict=True)
    ]
    sentence = f"The readouts slip against their labels: {', '.join(told[:4])}{', and so on' * (len(told) > 4)}."
    return Fault(KIND, sentence, values)
