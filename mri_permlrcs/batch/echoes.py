"""Judge an echo together with the others of its slice, though each is a scan with outputs of its own.

Alone, an echo that is stored backwards is a good scan of a mirrored object, and one frame shows its order only weakly.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.echoes import CENTRAL_LINES, seems_mirrored
from ..repair import search
from ..repair.finding import MIRROR_NOTE, Finding
from ..scan import Scan

MOST_JOINED_BYTES = 2**28
BACKWARDS = "echo stored backwards"
TOGETHER = "It was judged together with other echoes of its slice."

_latest: dict[str, Finding] = {}  # the joint finding, which the next echo of the slice is likely to need too


def check_echo(scan: Scan, number: int, echoes: Sequence[Callable[[], Scan]], **options: Any) -> Finding:
    """`scan` is the echo of this `number`. The others are read only if it leaves a doubt."""
    alone = search.check(scan, **options)
    settled = not _changes_order(alone) and (alone.correctable or alone.verdict == "in order")
    try:
        if settled and not (number and _mirrors(scan, echoes[0]())):
            return alone
        # The check knows a reversal of the odd frames, so the echoes of a series take turns as a pair.
        take_all = scan.frames == 1 and scan.ksp.nbytes * len(echoes) <= MOST_JOINED_BYTES
        numbers = list(range(len(echoes))) if take_all else [0, number or 1]
        together = _check_once(_joined([scan if n == number else echoes[n]() for n in numbers]), options)
    except InputError:  # the troubles of another echo are reported with that echo
        return alone
    if together.verdict not in ("in order", "misordered") and not together.correctable:
        return alone
    share = _share(together, slice(numbers.index(number), None, len(numbers)), scan.frames * len(numbers))
    if not (alone.correctable or together.correctable):
        return share
    # Corrections name places in one scan, so they are measured on this echo alone.
    restored = search.check(share.restore(scan), **options) if _changes_order(share) else alone
    if together.correctable and restored.verdict == "inconsistent" and not restored.correctable:
        return alone
    return _with_corrections(share, restored) or alone


def _check_once(joined: Scan, options: dict[str, Any]) -> Finding:
    digest = hashlib.sha256(repr((joined.ksp.shape, joined.img_shape, sorted(options.items()))).encode())
    for array in (joined.ksp, joined.coord, joined.present, joined.noise):
        digest.update(b"" if array is None else np.ascontiguousarray(array).data)
    if (finding := _latest.get(key := digest.hexdigest())) is None:
        finding = search.check(joined, **options)
        _latest.clear()
        _latest[key] = finding
    return finding


def _require_alike(scans: Sequence[Scan]) -> None:
    if len({(scan.ksp.shape, scan.img_shape) for scan in scans}) > 1:
        raise InputError("the echoes differ in size")


def _mirrors(scan: Scan, first: Scan) -> bool:
    _require_alike([scan, first])
    strongest = np.argsort(np.abs(scan.ksp[0]).max(axis=(0, 2)))[-CENTRAL_LINES:]
    return seems_mirrored(*(each.ksp[0][:, strongest].swapaxes(0, 1) for each in (scan, first)))


def _joined(scans: Sequence[Scan]) -> Scan:
    """One series, in which the echo changes faster than the frame."""
    _require_alike(scans)
    stacks = {name: np.stack([getattr(scan, name) for scan in scans], axis=1) for name in ("ksp", "coord", "present")}
    return scans[0].replace(**{name: stack.reshape(-1, *stack.shape[2:]) for name, stack in stacks.items()})


def _share(together: Finding, frames: slice, count: int) -> Finding:
    """What the finding on `count` frames says of the order of some."""
    names = ("perm", "reversed", "confidence", "undecided")
    shape = (count, together.perm.shape[-1])
    rows: dict[str, Any] = {name: np.broadcast_to(getattr(together, name), shape)[frames].copy() for name in names}
    if all((rows[name] == rows[name][0]).all() for name in ("perm", "reversed")):
        rows = {
            name: values.max(axis=0) if name == "undecided" else values.min(axis=0) for name, values in rows.items()
        }
    misfit = None if together.misfit is None else together.misfit[frames]
    share = replace(together, **rows, misfit=misfit, corrections=())
    if not _changes_order(share):
        return replace(share, verdict="in order", pattern=None, reason=TOGETHER, offset=0, block_size=None)
    kinds = [fault.kind for fault in together.corrections]
    patterns = [name for name in (together.pattern or "").split("; ") if "frames" not in name and name not in kinds]
    pattern = "; ".join(filter(None, patterns + [BACKWARDS] * bool(share.reversed.all())))
    reason = MIRROR_NOTE * (MIRROR_NOTE in together.reason) if together.corrections else together.reason
    return replace(share, verdict="misordered", pattern=pattern or None, reason=reason)


def _with_corrections(share: Finding, restored: Finding) -> Finding | None:
    """`restored` is the finding on the echo in the order of `share`. Its corrections hold only if it keeps to that."""
    if not restored.correctable:
        return share
    if _changes_order(restored):
        return None
    return replace(
        share,
        verdict="inconsistent" if restored.verdict == "inconsistent" else share.verdict,
        pattern="; ".join(filter(None, [share.pattern, restored.pattern])) or None,
        reason=" ".join(filter(None, [share.reason, *(fault.sentence for fault in restored.corrections)])),
        corrections=restored.corrections,
        explained=restored.explained,
    )


def _changes_order(finding: Finding) -> bool:
    return bool(finding.moved.any() or finding.reversed.any())
