"""Counters that were written wrongly: loops that changed places, and a wrong table of line indices."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...model.heldout.readouts import Readouts
from ..finding import Fault
from ..judge import DECISIVE, WELL_EXPLAINED, Fit
from ..moves import assign, gain
from ..part import MOST_SLOTS, Part
from ..prior import STORED, Prior
from ..shared_order import shared_order
from .correction import NUMBER_COST, Correction, Situation


def propose_swapped_loops(now: Situation) -> Iterator[Correction]:
    part, scan = now.part, now.part.scan
    if min(scan.frames, scan.readouts) < 2 or now.corrections or now.judgement.explained > WELL_EXPLAINED:
        return
    frame, slot = np.divmod(part.numbers, scan.readouts)
    for sources in (np.divmod(slot * scan.frames + frame, scan.readouts), np.divmod(part.numbers, scan.frames)[::-1]):
        yield Correction(
            Fault(
                "line and frame loops swapped",
                "The data fit if the loops over readouts and frames are exchanged. Check the order of the axes.",
            ),
            partial(_read_from, sources=sources),
            NUMBER_COST,
            rules_out_repair=True,
        )


def propose_line_table(now: Situation) -> Iterator[Correction]:
    """Frames with different lines agree with each other even if all of them give a line the same wrong index."""
    places = now.part.places
    if places.lines is None or places.fixed or len(places.distinct_lines[0]) > MOST_SLOTS:
        return
    if not now.judgement.by_frame.explained > WELL_EXPLAINED:
        return
    table = now.judgement.arranged.merged_lines()
    prior = Prior.of(table, None)
    fit, cost = Fit(table.by_slot, prior.references[STORED]), prior.matrix(STORED)
    if fit.explained > WELL_EXPLAINED and gain(fit, assign(fit.worth[0] - cost), cost) < DECISIVE:
        return
    if (order := shared_order(table, prior)).moved.any():
        yield Correction(
            Fault(
                "wrong line index",
                f"The frames agree with each other, but {order.moved.sum()} lines of k-space fit better at another "
                "index, which not every frame has sampled. Check the table of line indices.",
            ),
            partial(Part.at, coord=table.places.coord[0, np.argsort(order.sources)[places.distinct_lines[1]]]),
            order.cost,
            rules_out_repair=True,
        )


def _read_from(part: Part, sources: tuple[np.ndarray, ...]) -> Part:
    scan, channels = part.scan, part.readouts.values.shape[-1]
    ksp, present = scan.ksp[sources[0], :, sources[1]].swapaxes(1, 2), scan.present[sources] & part.places.valid
    step = float(np.median(part.places.step))
    return replace(part, readouts=Readouts.of(ksp, present, scan.noise, channels=channels, step=step))
