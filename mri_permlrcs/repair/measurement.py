"""Once the order and the kinds of fault are known, the values of each are measured with the others undone."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import product

from .faults import ALWAYS_MEASURED, CORRECTABLE, undone
from .faults.correction import Fitting, Values
from .finding import Fault
from .part import Part

_ROUNDS = 5


def measured(part: Part, faults: Iterable[Fault]) -> list[Fault]:
    """`part` is in its true order. A fault that does not show in it after all is dropped."""
    found = {str(fault.kind): fault for fault in faults}
    names = [name for name in CORRECTABLE if name in found or name in ALWAYS_MEASURED]

    def without(name: str, values: Values | None) -> Part:
        return corrected(part, (found | {name: Fault(name, "", values or {})}).values())

    stale = set(names)
    for count, (index, name) in product(range(_ROUNDS), enumerate(names)):
        if name not in stale or not ((old := found.get(name)) or name in ALWAYS_MEASURED):
            continue
        earlier = corrected(part, [found[other] for other in names[:index] if other in found])
        new = CORRECTABLE[name].measure(Fitting(old.values if old else None, earlier, partial(without, name)))
        found = {other: fault for other, fault in found.items() if other != name} | ({name: new} if new else {})
        # Values that were proposed may be those of another order, which their sentence need not show.
        if (old and old.sentence) != (new and new.sentence) or (old and not count):
            stale.update(names)
        stale.discard(name)
    return [found[name] for name in names if name in found]


def corrected(part: Part, faults: Iterable[Fault]) -> Part:
    return part.with_stream(undone(part.stream, faults))


def only_named(faults: Iterable[Fault]) -> list[Fault]:
    """For a scan that the corrections do not mend."""
    return [replace(fault, values={}) for fault in faults if fault.matters]
