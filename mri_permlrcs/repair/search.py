"""Is a scan's order wrong, where, and how surely? The scan is explained part by part, and the outcomes are joined."""

from dataclasses import replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..errors import InputError, require_count
from ..model.heldout.places import Places
from ..scan import Scan
from ..threads import serial_blas, thread_map
from .faults.correction import Search
from .faults.reversal import turned
from .faults.wider_orders import FRAMES_DIFFER, TRY_PER_FRAME
from .finding import CONFIDENT, MIRROR_NOTE, Fault, Finding, Verdict
from .judge import WELL_EXPLAINED
from .loop import explain
from .measurement import corrected, measured, only_named
from .part import Part, frame_runs, slot_runs
from .patterns import named_reversals, reversal_name, shuffle_name, smallest_block
from .prior import STORED
from .sample_order import MOST_BLOCK, with_samples
from .symptoms import misplaced_peak
from .verdict import Outcome, outcome

_LEAST_DECIDED = 0.25  # of the readouts, to call a scan in order
_PEAK_SAMPLES = 60_000
_EXPLAINED = "The model explains the data, and no other order that was tried predicts the {}s better."
_CORRECTED = "The data fit once that is corrected, as recon and repair do."
_PARTLY = "But the model then explains only {:.0%} of the signal, so more may be wrong. Check the images."


def check(
    scan: Scan,
    *,
    block_size: int | None = None,
    unit: str = "readout",
    per_frame: bool = False,
    show_pbar: bool = False,
) -> Finding:
    """Find the order of a scan's readouts from its data alone. Nothing is moved unless the model then explains them.

    Args:
        block_size: readouts are misplaced only within consecutive blocks of this size. By default they may be
            anywhere in their frame.
        unit: "readout", or "sample" if single samples are misplaced.
        per_frame: each frame has an order of its own.
        show_pbar: show the progress.
    """
    blank = blank_finding(scan, block_size, unit, per_frame)
    search, slots = Search(blank.block_size, unit, bool(per_frame)), slot_runs(scan, blank.block_size)
    frames = frame_runs(scan.frames, slots[0].stop, scan.samples, unit)
    with serial_blas(), tqdm(total=len(slots) * len(frames), desc="order", disable=not show_pbar, leave=False) as bar:
        join = _each_its_own if per_frame else _one_for_all
        whole = _side_by_side(thread_map(lambda some: join(scan, frames, some, search, bar), slots))
        if whole.repairable and whole.faults and len(slots) * len(frames) > 1:
            everything = Part.of(scan, slice(0, scan.frames), slice(0, scan.readouts))
            whole = replace(whole, faults=measured(_restored(everything, whole, unit), whole.faults))
        return _finding(scan, blank, _with_peak_checked(scan, whole, unit))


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


def _examine(
    scan: Scan, frames: slice, slots: slice, search: Search, bar: tqdm, known: Outcome | None = None
) -> Outcome:
    """With a `known` order, that is restored first, and the search only asks whether anything is left."""
    if scan.present[frames, slots].any() and scan.samples > 2 * (search.unit == "sample"):
        part = Part.of(scan, frames, slots, unit=search.unit)
        if known is not None:
            part = corrected(_restored(part, known, search.unit), known.faults if known.repairable else [])
        found = outcome(explain(part, search, thorough=known is None, tick=bar.refresh), search)
    else:
        count = (slots.stop - slots.start) * (scan.samples if search.unit == "sample" else 1)
        perm, misfit = np.arange(count)[None], np.full(scan.present[frames, slots].shape, np.nan)
        found = Outcome(misfit, np.nan, [], True, perm, np.zeros(perm.shape, bool), np.zeros(perm.shape))
    bar.update()
    return found


def _restored(part: Part, order: Outcome, unit: str) -> Part:
    """The rows of `order` are one for all frames of the scan, or one for each."""
    frames = slice(0, part.scan.frames)
    perm, backwards = (_rows(array, frames)[part.frames] for array in (order.perm, order.turned))
    if unit == "sample":
        return with_samples(part, np.argsort(perm))
    return turned(part, backwards, order.offset).arranged(np.argsort(perm))


def _each_its_own(scan: Scan, frames: list[slice], slots: slice, search: Search, bar: tqdm) -> Outcome:
    runs = thread_map(lambda some: _examine(scan, some, slots, search, bar), frames)
    stacked: dict[str, Any] = {
        name: np.vstack([_rows(getattr(run, name), some) for run, some in zip(runs, frames, strict=True)])
        for name in ("perm", "turned", "confidence", "misfit")
    }
    return replace(_with_faults_of(max(runs, key=lambda run: run.turned.sum()), runs), **stacked)


def _one_for_all(scan: Scan, frames: list[slice], slots: slice, search: Search, bar: tqdm) -> Outcome:
    """The order of the strongest run of frames. All other runs must be in order once it is restored."""
    strongest = _strongest(scan, frames, slots)
    main = _examine(scan, strongest, slots, search, bar)
    main = replace(main, turned=_in_all_frames(main.turned, scan, strongest, slots))

    def confirm(some: slice) -> Outcome:
        if some is strongest:
            return main
        run = _examine(scan, some, slots, search, bar, known=main)
        if main.repairable and run.repairable and run.changed.any():
            run = replace(run, faults=[Fault(FRAMES_DIFFER, TRY_PER_FRAME)], repairable=False)
        return replace(run, misfit=run.misfit[:, main.perm[0]]) if search.unit == "readout" else run

    runs = thread_map(confirm, frames)
    return replace(_with_faults_of(main, [main, *runs]), misfit=np.vstack([run.misfit for run in runs]))


def _strongest(scan: Scan, frames: list[slice], slots: slice) -> slice:
    return max(frames, key=lambda some: np.abs(scan.ksp[some, :, slots, scan.samples // 2]).mean(dtype=float))


def _in_all_frames(found: np.ndarray, scan: Scan, frames: slice, slots: slice) -> np.ndarray:
    """The directions that were found in some `frames`, for all of them: one row, or one for each frame."""
    if (found == found[0]).all():
        return found[:1]
    places = Places(scan.coord[:, slots], scan.present[:, slots], np.arange(scan.frames))
    extended = np.zeros(places.valid.shape, bool)
    extended[frames] = found
    return next((mask for mask in named_reversals(places).values() if (mask[frames] == found).all()), extended)


def _with_faults_of(main: Outcome, runs: list[Outcome]) -> Outcome:
    """Each kind of fault is told once, by the first run that has it."""
    faults: dict[str | None, Fault] = {}
    for fault in (fault for run in runs for fault in run.faults):
        faults.setdefault(fault.kind, fault)
    explained = float(np.fmin.reduce([run.explained for run in runs]))
    repairable, upright = all(run.repairable for run in runs), min(run.upright for run in runs)
    return replace(main, faults=list(faults.values()), explained=explained, repairable=repairable, upright=upright)


def _rows(array: np.ndarray, frames: slice) -> np.ndarray:
    return np.broadcast_to(array, (frames.stop - frames.start, array.shape[1]))


def _side_by_side(parts: list[Outcome]) -> Outcome:
    """The outcomes of consecutive runs of slots as one."""
    rows = slice(0, max(max(len(part.turned), len(part.perm)) for part in parts))
    starts = np.cumsum([0] + [part.perm.shape[1] for part in parts[:-1]])
    return replace(
        _with_faults_of(max(parts, key=lambda part: part.turned.sum()), parts),
        perm=np.hstack([_rows(part.perm + start, rows) for part, start in zip(parts, starts, strict=True)]),
        turned=np.hstack([_rows(part.turned, rows) for part in parts]),
        confidence=np.hstack([_rows(part.confidence, rows) for part in parts]),
        misfit=np.hstack([part.misfit for part in parts]),
        reference=parts[0].reference if len(parts) == 1 else STORED,
    )


def _with_peak_checked(scan: Scan, whole: Outcome, unit: str) -> Outcome:
    """On the strongest few frames, with all their slots."""
    slots, length = slice(0, scan.readouts), max(_PEAK_SAMPLES // (scan.readouts * scan.samples), 1)
    frames = _strongest(scan, [slice(start, start + length) for start in range(0, scan.frames, length)], slots)
    if not scan.present[frames].any():
        return whole
    part = Part.of(scan, frames, slots)
    symptom = misplaced_peak(corrected(_restored(part, whole, unit), whole.faults) if whole.repairable else part)
    # Readouts that are not in order hide the peak, so it is named only if nothing else is.
    if symptom is None or (not whole.repairable and whole.faults[0].kind):
        return whole
    return replace(whole, faults=[symptom], repairable=False)


def _finding(scan: Scan, blank: Finding, whole: Outcome) -> Finding:
    perm, backwards, confidence, changed = whole.perm, whole.turned, whole.confidence, whole.changed
    faults = whole.faults if whole.repairable else only_named(whole.faults)
    notes, grave = [fault.sentence for fault in faults], [fault.kind for fault in faults if fault.matters]
    blank = replace(
        blank,
        corrections=tuple(fault for fault in faults if fault.kind),
        explained=None if np.isnan(whole.explained) else whole.explained,
        misfit=whole.misfit.astype(np.float32),
    )
    if not whole.repairable:
        return replace(
            blank, verdict="inconsistent", pattern=whole.faults[0].kind, reason=" ".join([*notes, "Nothing was moved."])
        )

    present = scan.present if len(perm) == scan.frames else np.asarray(scan.present.any(axis=0, keepdims=True))
    present = present.repeat(perm.shape[1] // scan.readouts, axis=1)
    undecided = (confidence < CONFIDENT) & ~changed & present
    arrays = {"perm": perm, "reversed": backwards, "confidence": confidence * whole.upright, "undecided": undecided}
    if len(perm) == 1 and blank.perm.ndim == 1:
        arrays = {name: array[0] for name, array in arrays.items()}
    finding = replace(blank, **arrays)

    names: list[str | None] = []
    if changed.any():
        names.append(whole.reference if whole.reference != STORED else shuffle_name(perm))
        if backwards.any():
            names.append(reversal_name(backwards, Places(scan.coord, scan.present, np.arange(scan.frames))))
        offset = whole.offset if backwards.any() else 0
        finding = replace(finding, block_size=blank.block_size or smallest_block(perm), offset=offset)
        notes += [MIRROR_NOTE] * (whole.upright <= 0.5)
    verdict: Verdict
    if grave:
        verdict, notes = "inconsistent", [*notes, _CORRECTED]
        notes += [_PARTLY.format(whole.explained)] * (whole.explained < WELL_EXPLAINED)
    elif changed.any():
        verdict = "misordered"
    elif undecided.sum() > (1 - _LEAST_DECIDED) * present.sum():
        verdict, notes = "cannot tell", [_why_undecided(blank), *notes]
    else:
        verdict, notes = "in order", [_EXPLAINED.format(blank.unit), *notes]
    pattern = "; ".join(filter(None, [*names, *grave])) or None
    return replace(finding, verdict=verdict, pattern=pattern, reason=" ".join(notes))


def _why_undecided(blank: Finding) -> str:
    hint = "" if blank.block_size else " So may --block-size, if you know it."
    return (
        f"The {blank.unit}s predict each other too weakly to tell one order from another, so nothing was moved. "
        f"More signal, more coils or denser sampling would help.{hint}"
    )
