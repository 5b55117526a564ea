"""Is a scan's order wrong, where, and how surely?"""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, require_count
from ..scan import Scan
from ..threads import serial_blas, thread_map
from .faults import FRAMES_DIFFER, Fault, delay_fault, find_fault, fits_badly, misfit
from .finding import CONFIDENT, Finding
from .start.attempts import explain
from .start.patterns import reversal_mask, reversal_name, shuffle_name, smallest_block
from .start.places import Places
from .start.prior import STORED
from .start.samples import MOST_BLOCK, SampleSearch
from .start.stretch import Stretch, frame_runs, slot_runs

_LEAST_DECIDED = 0.25  # of the readouts, to call a scan in order
_MIRROR_NOTE = (
    "Another order fits as well, such as the mirror image of this one or a shift of it, so no readout's confidence "
    "is above 0.5. Check the images and their orientation."
)


@dataclass(frozen=True, eq=False)
class _Part:
    """What was found in some frames and slots. The arrays are over (frames or 1, stored slots of this part)."""

    perm: np.ndarray
    turned: np.ndarray
    confidence: np.ndarray
    fault: Fault | None = None
    delay: Fault | None = None
    offset: int = 0
    reversal: str | None = None
    reference: str = STORED
    ambiguous: bool = False
    doubtful: bool = False


def check(scan: Scan, *, block_size: int | None = None, unit: str = "readout", per_frame: bool = False) -> Finding:
    """Find the order of a scan's readouts from its data alone. Nothing is moved without evidence.

    Args:
        block_size: readouts are misplaced only within consecutive blocks of this size. By default they may be
            anywhere in their frame.
        unit: "readout", or "sample" if single samples are misplaced.
        per_frame: each frame has an order of its own.
    """
    blank = blank_finding(scan, block_size, unit, per_frame)
    block_size = blank.block_size

    slots = slot_runs(scan, block_size)
    frames = frame_runs(scan, slots[0].stop, unit=unit, every_frame=per_frame)
    search = _search_samples if unit == "sample" else _search_readouts
    with serial_blas():
        tasks = [(some_frames, some_slots) for some_slots in slots for some_frames in frames]
        found = thread_map(lambda task: search(scan, *task, block_size, per_frame), tasks)
    columns = [found[start : start + len(frames)] for start in range(0, len(found), len(frames))]
    parts = [
        _stacked(column) if per_frame else _common(scan, column, run)
        for column, run in zip(columns, slots, strict=True)
    ]
    return _finding(scan, blank, parts)


def blank_finding(scan: Scan, block_size: int | None, unit: str, per_frame: bool) -> Finding:
    """The stored order, under options that are checked here."""
    if not isinstance(unit, str) or unit not in ("readout", "sample"):
        raise InputError(f"unit must be 'readout' or 'sample', not {unit!r}")
    if not isinstance(per_frame, bool | np.bool_):
        raise InputError(f"per_frame must be True or False, not {per_frame!r}")
    blank = Finding.unchecked(scan, unit=unit, per_frame=per_frame)
    if block_size is not None:
        block_size = require_count("block size", block_size, blank.perm.shape[-1], f"the {unit}s in a frame")
        if unit == "sample":
            require_count("block size", block_size, MOST_BLOCK, "the most for single samples")
    return replace(blank, block_size=block_size)


def _search_readouts(scan: Scan, frames: slice, slots: slice, block_size: int | None, per_frame: bool) -> _Part:
    if not scan.present[frames, slots].any():
        return _empty(frames, slots.stop - slots.start, per_frame)
    best = explain(Stretch.of(scan, frames, slots), block_size, per_frame=per_frame)
    perm = np.argsort(best.sources)
    turned, confidence = (np.take_along_axis(values, perm, 1) for values in (best.turned, best.confidence))
    fault, treatment = find_fault(scan, best, per_frame=per_frame), best.treatment
    if not per_frame:
        # Only the departures from a named reversal are kept here; it is extended to all frames later.
        turned = turned ^ (False if treatment.mask is None else treatment.mask)
        perm, turned, confidence = perm[:1], turned[:1], confidence[:1]
    return _Part(
        perm,
        turned,
        confidence,
        fault,
        delay_fault(best),
        treatment.offset or 0,
        treatment.name,
        best.reference,
        best.ambiguous,
        best.doubtful,
    )


def _search_samples(scan: Scan, frames: slice, slots: slice, block_size: int | None, per_frame: bool) -> _Part:
    if scan.samples < 3 or not scan.present[frames, slots].any():
        return _empty(frames, (slots.stop - slots.start) * scan.samples, per_frame)
    order = SampleSearch(Stretch.of(scan, frames, slots, coils=6), per_frame=per_frame).run(block_size)
    perm = np.argsort(order.sources)
    bad = fits_badly(order.fit, order.core_fit, moved=bool((perm != np.arange(perm.shape[1])).any()))
    fault = misfit(order.fit, per_frame=per_frame, unit="sample") if bad else None
    return _Part(perm, np.zeros(perm.shape, bool), np.take_along_axis(order.confidence, perm, 1), fault)


def _empty(frames: slice, count: int, per_frame: bool) -> _Part:
    perm = np.tile(np.arange(count), (frames.stop - frames.start if per_frame else 1, 1))
    return _Part(perm, np.zeros(perm.shape, bool), np.zeros(perm.shape))


def _stacked(runs: list[_Part]) -> _Part:
    """Runs of frames that each have their own order."""
    return replace(
        max(runs, key=lambda run: run.turned.sum()),
        perm=np.vstack([run.perm for run in runs]),
        turned=np.vstack([run.turned for run in runs]),
        confidence=np.vstack([run.confidence for run in runs]),
        fault=next((run.fault for run in runs if run.fault), None),
        ambiguous=any(run.ambiguous for run in runs),
    )


def _common(scan: Scan, runs: list[_Part], slots: slice) -> _Part:
    """The order of the run of frames that decides most, unless another run contradicts it."""
    main = max(runs, key=lambda run: np.count_nonzero(run.confidence >= CONFIDENT))
    fault = next((run.fault for run in runs if run.fault), None)
    for run in runs:
        clash = (run.perm != main.perm) & (np.minimum(run.confidence, main.confidence) > 1 - 1e-6)
        if clash.sum() >= 2 and not (main.ambiguous or run.ambiguous):
            fault = fault or FRAMES_DIFFER
    turned = main.turned
    if main.reversal:
        places = Places(scan.coord[:, slots], scan.present[:, slots], np.arange(scan.frames))
        turned = turned ^ reversal_mask(main.reversal, places)
    return replace(main, turned=turned[:1] if (turned == turned[0]).all() else turned, fault=fault)


def _finding(scan: Scan, blank: Finding, parts: list[_Part]) -> Finding:
    """Join the runs of slots and give the verdict."""
    starts = np.cumsum([0] + [part.perm.shape[1] for part in parts[:-1]])
    rows = max(len(part.turned) for part in parts)

    def joined(arrays: list[np.ndarray]) -> np.ndarray:
        return np.hstack([np.broadcast_to(array, (rows, array.shape[1])) for array in arrays])

    perm = joined([part.perm + start for part, start in zip(parts, starts, strict=True)])
    turned, confidence = joined([part.turned for part in parts]), joined([part.confidence for part in parts])
    moved = perm != np.arange(perm.shape[1])
    delay = next((part.delay for part in parts if part.delay), None)
    fault = next((part.fault for part in parts if part.fault), None) or (None if (moved | turned).any() else delay)
    if fault:
        return replace(
            blank, verdict="inconsistent", pattern=fault.pattern, reason=f"{fault.reason} Nothing was moved."
        )

    present = scan.present if rows == scan.frames else np.asarray(scan.present.any(axis=0, keepdims=True))
    present = present.repeat(perm.shape[1] // scan.readouts, axis=1)
    undecided = (confidence < CONFIDENT) & ~moved & ~turned & present
    notes = [delay.reason] if delay else []
    if any(part.ambiguous for part in parts):
        confidence = np.minimum(confidence, 0.5)
        notes.append(_MIRROR_NOTE)
    arrays = {"perm": perm, "reversed": turned, "confidence": confidence, "undecided": undecided}
    if rows == 1 and blank.perm.ndim == 1:
        arrays = {name: array[0] for name, array in arrays.items()}
    finding = replace(blank, **arrays)

    if (moved | turned).any():
        main = max(parts, key=lambda part: part.turned.sum())
        block_size = blank.block_size or smallest_block(perm)
        names = [
            parts[0].reference if len(parts) == 1 and parts[0].reference != STORED else shuffle_name(perm),
            reversal_name(turned, Places(scan.coord, scan.present, np.arange(scan.frames))) if turned.any() else None,
        ]
        pattern = "; ".join(filter(None, names))
        offset = main.offset if turned.any() else 0
        return replace(
            finding, verdict="misordered", pattern=pattern, reason=" ".join(notes), block_size=block_size, offset=offset
        )
    if any(part.doubtful for part in parts) or undecided.sum() > (1 - _LEAST_DECIDED) * present.sum():
        return replace(finding, verdict="cannot tell", reason=_why_undecided(blank))
    return replace(
        finding, verdict="in order", reason=f"No other order that was tried predicts the {blank.unit}s better."
    )


def _why_undecided(blank: Finding) -> str:
    hint = "" if blank.block_size else " So may --block-size, if you know it."
    return (
        f"The {blank.unit}s predict each other too weakly to tell one order from another, so nothing was moved. "
        f"More signal, more coils or denser sampling would help.{hint}"
    )
