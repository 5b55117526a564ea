"""Judge an echo together with the others of its slice, though each is a scan with outputs of its own.

Alone, an echo that is stored backwards is a good scan of a mirrored object, and one frame shows its order only weakly.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.echoes import CENTRAL_LINES, seems_mirrored
from ..repair import search
from ..repair.finding import Finding, turn_round
from ..scan import Scan

MOST_JOINED_BYTES = 2**28
BACKWARDS = "echo stored backwards"
TOGETHER = "It was judged together with other echoes of its slice."


def check_echo(scan: Scan, number: int, echoes: Sequence[Callable[[], Scan]], **options: Any) -> Finding:
    """`scan` is the echo of this `number`. The others are read only if it leaves a doubt."""
    alone = search.check(scan, **options)
    settled = alone.correctable or (alone.verdict == "in order" and not alone.reversed.any())
    try:
        if settled and not (number and _mirrors(scan, echoes[0]())):
            return alone
        # The check knows a reversal of the odd frames, so the echoes of a series take turns as a pair.
        take_all = scan.frames == 1 and scan.ksp.nbytes * len(echoes) <= MOST_JOINED_BYTES
        numbers = list(range(len(echoes))) if take_all else [0, number or 1]
        together = search.check(_joined([scan if n == number else echoes[n]() for n in numbers]), **options)
    except InputError:  # the troubles of another echo are reported with that echo
        return alone
    if together.verdict not in ("in order", "misordered") and not together.correctable:
        return alone
    share = _share(together, slice(numbers.index(number), None, len(numbers)), scan.frames * len(numbers))
    if not (alone.correctable or together.correctable):
        return share
    return (_checked_turned(scan, share.offset, options) or alone) if share.reversed.all() else alone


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
    share = replace(together, **rows, misfit=None if together.misfit is None else together.misfit[frames])
    if not (share.moved.any() or share.reversed.any()):
        return replace(share, verdict="in order", pattern=None, reason=TOGETHER, offset=0, block_size=None)
    patterns = [name for name in (together.pattern or "").split("; ") if "frames" not in name]
    pattern = "; ".join(filter(None, patterns + [BACKWARDS] * bool(share.reversed.all())))
    return replace(share, pattern=pattern or None)


def _checked_turned(scan: Scan, offset: int, options: dict[str, Any]) -> Finding | None:
    """A correction holds for the echo in its true direction, so it is measured again once that is turned round."""
    finding = search.check(scan.replace(ksp=turn_round(scan.ksp, offset)), **options)
    if finding.reversed.any() or not (finding.correctable or finding.verdict in ("in order", "misordered")):
        return None
    return replace(
        finding,
        reversed=~finding.reversed,
        offset=offset,
        verdict="misordered" if finding.verdict == "in order" else finding.verdict,
        pattern="; ".join(filter(None, [finding.pattern, BACKWARDS])),
        reason="" if finding.verdict == "in order" else finding.reason,
    )
