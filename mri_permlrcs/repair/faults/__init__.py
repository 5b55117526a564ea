"""All but the order that can be wrong between samples and labels. A new kind is a new file, and a line here.

A kind's `propose` offers values to the loop, and its `evident` gives those that need no order to be seen. A kind that
can be corrected also has `measure`, for its final values once the order is known, and `undo`, which needs only those.
"""

from collections.abc import Callable, Iterable, Iterator

from ..finding import Fault
from ..stream import Stream
from . import angles, counters, delay, eddy, ghost, half_spokes, phase, reversal, silence, slips, spikes, wider_orders
from .correction import Correction, Situation

EVIDENT: tuple[Callable[[Situation], Correction | None], ...] = (
    spikes.evident,
    reversal.evident,
    half_spokes.evident,
    silence.evident,
    slips.evident,
    delay.evident,
    phase.evident,
)
PROPOSERS: tuple[Callable[[Situation], Iterator[Correction]], ...] = (
    reversal.propose,
    ghost.propose,
    phase.propose,
    delay.propose,
    angles.propose,
    slips.propose,
    counters.propose_swapped_loops,
    counters.propose_line_table,
    wider_orders.propose_larger_blocks,
    wider_orders.propose_frame_orders,
    wider_orders.propose_sample_order,
)
# In the order in which they are undone: the labels, then single readouts, then what the gradients did to all of them.
CORRECTABLE = {kind.KIND: kind for kind in (half_spokes, angles, slips, spikes, silence, delay, eddy, ghost, phase)}
# The judge scales every readout alike and leaves out the very centre, so these are measured even if it saw nothing.
MEASURED_AFRESH = (spikes.KIND, silence.KIND)
ALWAYS_MEASURED = (*MEASURED_AFRESH, slips.KIND, delay.KIND, eddy.KIND, ghost.KIND)


def undone(stream: Stream, faults: Iterable[Fault]) -> Stream:
    found = {fault.kind: fault.values for fault in faults if fault.values}
    for name, kind in CORRECTABLE.items():
        stream = kind.undo(stream, found[name]) if name in found else stream
    return stream
