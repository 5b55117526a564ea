"""Orders and reversals that sequences really produce, by name."""

import numpy as np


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
        "halves swapped": np.roll(line, -(readouts // 2)),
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
    distinct = {line.tobytes(): ""}
    for name, order in orders.items():
        distinct.setdefault(order.tobytes(), name)
    return {name: orders[name] for name in distinct.values() if name}


def named_reversals(times: np.ndarray, slots: int, lines: np.ndarray | None) -> dict[str, np.ndarray]:
    """Masks (frames, slots) of stored readouts, for the frames numbered `times` with Cartesian `lines`. None repeats."""
    frame, slot = np.meshgrid(times, np.arange(slots), indexing="ij")
    counters = {"readouts": slot, "frames": frame, "readouts, counted across frames,": frame + slot}
    if lines is not None:
        counters["k-space lines"] = lines[..., 0] - lines[0, 0, 0]
    masks: dict[str, np.ndarray] = {}
    for name, counter in counters.items():
        for word, parity in (("odd", 1), ("even", 0)):
            mask = counter % 2 == parity
            if mask.any() and not mask.all() and not any(np.array_equal(mask, known) for known in masks.values()):
                masks[f"{word} {name} reversed"] = mask
    return masks
