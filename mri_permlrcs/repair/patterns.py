"""Orders and reversals that sequences really produce, by name."""

from functools import lru_cache

import numpy as np

from ..model.heldout.places import Places

HALVES_SWAPPED = "halves swapped"
_MOST_ECHOES = 32

# Which counter decides, and for which of its parities a readout runs backwards.
REVERSALS = {
    "odd readouts reversed": ("slot", 1),
    "even readouts reversed": ("slot", 0),
    "odd frames reversed": ("frame", 1),
    "even frames reversed": ("frame", 0),
    "odd readouts of even frames reversed, and even readouts of odd frames": ("both", 1),
    "even readouts of even frames reversed, and odd readouts of odd frames": ("both", 0),
    "odd lines of k-space reversed": ("line", 1),
    "even lines of k-space reversed": ("line", 0),
}


@lru_cache(4)
def named_orders(readouts: int) -> dict[str, np.ndarray]:
    """Each as the position in k-space of the first, second, ... readout acquired. No two are the same.

    Of two orders that the data cannot tell apart, such as mirror images, the earlier one is reported.
    """
    line = np.arange(readouts)
    centre = line - readouts // 2
    orders = {
        "centric order": np.argsort(np.abs(centre + 0.25)),
        "centric order, upwards first": np.argsort(np.abs(centre - 0.25)),
        "outside-in order": np.argsort(-np.abs(centre + 0.25)),
        "interleaved order": np.argsort(line % 2, kind="stable"),
        "interleaved order, odd lines first": np.argsort(1 - line % 2, kind="stable"),
        "centre-out order, one half after the other": np.argsort(np.where(centre < 0, readouts - centre, centre)),
        HALVES_SWAPPED: np.roll(line, -(readouts // 2)),
        "descending order": line[::-1],
    }
    for shots in range(3, readouts // 2 + 1):
        echoes = -(-readouts // shots)
        if readouts % shots == 0 or shots <= 8 or (echoes <= 16 and shots == readouts // (readouts // shots)):
            orders[f"echo-train order, {shots} shots of {echoes} echoes"] = np.argsort(line % shots, kind="stable")
            if readouts % (2 * shots) == 0 or (shots % 2 == 0 and readouts % shots == 0):
                trains = orders["centric order"].reshape(echoes, shots).T
                orders[f"centric echo-train order, {shots} shots of {echoes} echoes"] = trains.ravel()
    orders |= {f"inverse of {name}": np.argsort(order) for name, order in orders.items()}
    # An echo train can begin anywhere in k-space and wrap round, which sets its effective echo time.
    for shots in (n for n in range(2, readouts // 2 + 1) if readouts % n == 0 and readouts // n <= _MOST_ECHOES):
        train, name = np.argsort(line % shots, kind="stable"), f"{shots} shots of {readouts // shots} echoes"
        for band in range(1, readouts // shots):
            orders[f"echo-train order, {name}, from band {band}"] = (train + band * shots) % readouts
    distinct = {line.tobytes(): ""}
    for name, order in orders.items():
        distinct.setdefault(order.tobytes(), name)
    return {name: orders[name] for name in distinct.values() if name}


def reversal_mask(name: str, places: Places) -> np.ndarray:
    """(frames, slots): the stored readouts that one of the `REVERSALS` turns round."""
    counter, parity = REVERSALS[name]
    frame, slot = np.meshgrid(places.times, np.arange(places.slots), indexing="ij")
    line = slot if places.lines is None else places.lines[..., 0]
    return np.asarray({"slot": slot, "frame": frame, "both": frame + slot, "line": line}[counter] % 2 == parity)


def named_reversals(places: Places) -> dict[str, np.ndarray]:
    """The masks of the `REVERSALS` that differ in these places."""
    masks: dict[str, np.ndarray] = {}
    for name in REVERSALS:
        mask = reversal_mask(name, places)
        if mask.any() and not mask.all() and not any(np.array_equal(mask, known) for known in masks.values()):
            masks[name] = mask
    # In a train of bipolar echoes, every second echo runs backwards. An even train is the same as odd readouts.
    for echoes in (n for n in range(3, _MOST_ECHOES // 2, 2) if places.slots % n == 0 and places.lines is not None):
        odd = np.arange(places.slots) % echoes % 2 == 1
        masks[f"odd echoes of each train of {echoes} reversed"] = np.tile(odd, (places.frames, 1))
    return masks


def reversal_name(turned: np.ndarray, places: Places) -> str:
    fitting = (name for name, mask in named_reversals(places).items() if (mask == turned)[places.valid].all())
    return next(fitting, "reversed readouts")


def smallest_block(perm: np.ndarray) -> int | None:
    """The least size of block within which `perm` (..., slots) stays. None if it moves nothing."""
    slots = np.arange(perm.shape[-1])
    # A block can end after slot j only if the slots up to j are sent among themselves.
    closed = (np.maximum.accumulate(perm, axis=-1) == slots).reshape(-1, len(slots)).all(axis=0)
    return None if closed.all() else next(int(size) for size in slots[closed] + 1 if closed[size - 1 :: size].all())


def reaches_far(perm: np.ndarray) -> bool:
    """Whether it leaves any block smaller than half the frame. Such orders are free enough to mimic other faults."""
    return (smallest_block(perm) or 0) > perm.shape[-1] / 2


def shuffle_name(perm: np.ndarray) -> str | None:
    """For a `perm` (frames or 1, slots) that is no named order."""
    moved = (perm != np.arange(perm.shape[1])).any(axis=0)
    if moved.sum() <= 2:
        return "one swap" if moved.any() else None
    reach = "across the frame" if smallest_block(perm) == perm.shape[1] else "within blocks"
    return f"shuffled {reach}" + ("" if (perm == perm[0]).all() else ", differently in each frame")
