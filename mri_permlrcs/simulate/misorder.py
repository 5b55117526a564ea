"""Errors that can be repaired: permuted and reversed readouts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_count
from ..repair.finding import turn_round
from ..repair.patterns import named_orders
from ..scan import Scan
from .choices import ORDERS, REVERSALS, require_choice


@dataclass(frozen=True, eq=False)
class Misorder:
    """An ordering error, with the meanings of `Finding`: permute first, then turn the `reversed` readouts round."""

    perm: np.ndarray
    reversed: np.ndarray
    offset: int
    unit: str

    def apply(self, ksp: np.ndarray) -> np.ndarray:
        slots = ksp if self.unit == "readout" else ksp.reshape(*ksp.shape[:2], -1, 1)
        shape = (len(slots), slots.shape[2])
        stored = np.empty_like(slots)
        perms, turns = np.broadcast_to(self.perm, shape), np.broadcast_to(self.reversed, shape)
        for true, frame, perm, turn in zip(slots, stored, perms, turns, strict=True):
            frame[...] = true[:, perm]
            frame[:, turn] = turn_round(frame[:, turn], self.offset)
        return stored.reshape(ksp.shape)

    def stored(self, scan: Scan) -> Scan:
        """An absent readout moves like any other."""
        present = scan.present
        if self.unit == "readout":
            present = np.take_along_axis(present, np.broadcast_to(self.perm, present.shape), 1)
        return scan.replace(ksp=self.apply(scan.ksp), present=present)


def draw_misorder(
    frames: int,
    readouts: int,
    samples: int,
    rng: np.random.Generator,
    *,
    block_size: int | None,
    share: float,
    unit: str,
    per_frame: bool,
    order: str | None,
    reverse: str | None,
    offset: int,
) -> Misorder:
    """The error that the options of `simulate_scan` describe. An option that would have no effect is refused."""
    require_choice("unit", unit, ("readout", "sample"))
    if not 0 <= share <= 1:
        raise InputError(f"share must be from 0 to 1, not {share}")
    if block_size is None and (share != 1 or per_frame or unit == "sample"):
        raise InputError("share, per frame and unit 'sample' describe a shuffle, which needs a block size")
    if unit == "sample" and (order or reverse):
        raise InputError("named orders and reversal move whole readouts, so they need unit 'readout'")
    if offset not in (-1, 0, 1) or (offset and reverse is None):
        raise InputError(f"offset must be -1, 0 or 1, and needs reversed readouts; it is {offset}")

    slots = readouts * (samples if unit == "sample" else 1)
    perm = np.arange(slots) if order is None else _named_order(order, slots)
    if block_size is not None:
        require_count("block size", block_size, slots, f"the {unit}s in a frame")
        shuffles = [_shuffle(slots, block_size, share, rng) for _ in range(frames if per_frame else 1)]
        perm = perm[np.array(shuffles) if per_frame else shuffles[0]]

    backwards = np.zeros(slots, bool)
    if reverse is not None:
        require_choice("reverse", reverse, REVERSALS)
        backwards = (np.arange(slots) if reverse == "lines" else np.arange(frames)[:, None]) % 2 == 1
    perm, backwards = (array.copy() for array in np.broadcast_arrays(perm, backwards))
    return Misorder(perm, backwards, int(offset), unit)


def describe_errors(truth: Any) -> str:
    """The ordering error of a simulated or scrambled scan in words."""
    perm, unit = truth.perm, "readout" if truth.perm.shape[-1] == truth.scan.readouts else "sample"
    counts = {"out of place": (perm != range(perm.shape[-1])).sum(), "backwards": truth.reversed.sum()}
    return ", ".join(f"{count} of {perm.size} {unit}s {state}" for state, count in counts.items() if count) or "none"


def describe_faults(truth: Any) -> list[str]:
    """The line of a simulated or scrambled scan's summary that names its other faults, if it has any."""
    return [f"other faults: {', '.join(fault.kind for fault in truth.corrections)}"] * bool(truth.corrections)


def _named_order(name: str, readouts: int) -> np.ndarray:
    """The first known order of this family; of the echo trains, one of 8 echoes if there is one."""
    require_choice("order", name, ORDERS)
    family = name.removeprefix("inverse-")
    known = {title: perm for title, perm in named_orders(readouts).items() if title.startswith(f"{family} order")}
    if not known:
        raise InputError(f"{readouts} readouts are too few for the order {name!r}")
    perm = known[min(known, key=lambda title: not title.endswith(" 8 echoes"))]
    return perm if name == family else np.argsort(perm)


def _shuffle(length: int, block_size: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """A uniform shuffle within a share of the blocks, rounded up. The last block may be short."""
    block = np.arange(length) // block_size
    blocks = block[-1] + 1
    shuffled = rng.permutation(blocks) < share * blocks - 1e-9
    return np.lexsort((rng.random(length) * shuffled[block], block))
