"""Orders that the options of the check rule out: larger blocks, an order for each frame, or single samples."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..finding import Fault
from ..frame_orders import guess_frames, pairing_costs
from ..judge import DECISIVE, WELL_EXPLAINED, Fit
from ..moves import assign
from ..patterns import smallest_block
from ..placement import cycles, likely_block_size
from ..prior import Prior, description
from ..sample_order import SampleSearch, evident_block_size, with_samples
from ..shared_order import shared_order
from .correction import Correction, Situation

_FRAMES_AGREE = 0.7  # explained; below it too many readouts are misplaced for the others to show where they belong
FRAMES_DIFFER = "the order differs between frames"
TRY_PER_FRAME = (
    "No one order suits all frames: try --per-frame. A running number in place of the line index can look the same."
)


def propose_larger_blocks(now: Situation) -> Iterator[Correction]:
    if now.search.block_size is None or now.search.per_frame:
        return
    order = shared_order(
        now.part, Prior.of(now.part, None), thorough=not now.judgement.by_slot.explained > WELL_EXPLAINED
    )
    if (size := smallest_block(order.sources)) and now.search.block_size % size:
        yield Correction(
            Fault(
                "wrong block size",
                f"Readouts are misplaced beyond blocks of {now.search.block_size}: try --block-size {size}, or none.",
            ),
            lambda part: part,
            order.cost,
            sources=order.sources,
            relabels=True,
            rules_out_repair=True,
        )


def propose_frame_orders(now: Situation) -> Iterator[Correction]:
    if now.search.per_frame or now.part.places.frames < 3:
        return
    part = now.judgement.arranged
    home, cost = np.tile(np.arange(part.places.slots), (part.places.frames, 1)), pairing_costs(part, None)
    fit = Fit(part.by_like_frame, home)
    if fit.explained < _FRAMES_AGREE:
        sources = guess_frames(part, fit, cost).sources
    else:  # only the cycles that are decisive by themselves
        worth, sources = fit.worth - cost, home.copy()
        for frame, best in enumerate(assign(worth)):
            for cycle in cycles(best):
                if (worth[frame, cycle, best[cycle]] - worth[frame, cycle, cycle]).sum() > DECISIVE:
                    sources[frame, cycle] = best[cycle]
    if (sources != sources[0]).any():
        yield Correction(
            Fault(FRAMES_DIFFER, TRY_PER_FRAME),
            lambda part: part,
            float(description(sources)),
            relabels=True,
            rules_out_repair=True,
            sources=now.judgement.sources[sources],
        )


def propose_sample_order(now: Situation) -> Iterator[Correction]:
    if (size := evident_block_size(now.part.readouts)) is None:
        return
    order = SampleSearch(now.part, per_frame=False).run(size)
    if order.moved.any():
        size = likely_block_size(order.sources) or size
        yield Correction(
            Fault(
                "single samples are misplaced",
                f"The readouts break off after every {size} samples: try --unit sample --block-size {size}.",
            ),
            partial(with_samples, sources=order.sources),
            order.cost,
            rules_out_repair=True,
        )
