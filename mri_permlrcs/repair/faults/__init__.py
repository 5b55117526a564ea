"""Everything but the order that can be wrong between the samples and their labels. A new kind is a new line here."""

from . import angles, counters, delay, ghost, phase, reversal, wider_orders
from .correction import Fault

FAULTS: tuple[Fault, ...] = (
    reversal.propose,
    ghost.propose,
    phase.propose,
    delay.propose,
    angles.propose_step,
    angles.propose_slips,
    counters.propose_swapped_loops,
    counters.propose_line_table,
    wider_orders.propose_larger_blocks,
    wider_orders.propose_frame_orders,
    wider_orders.propose_sample_order,
)
