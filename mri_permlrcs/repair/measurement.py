"""Once the order and the kinds of fault are known, the values of each are measured with the others undone."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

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

    for _ in range(_ROUNDS):
        before = dict(found)
        for index, name in enumerate(names):
            earlier = corrected(part, [found[other] for other in names[:index] if other in found])
            fitting = Fitting(found[name].values if name in found else None, earlier, partial(without, name))
            if fitting.values or name in ALWAYS_MEASURED:
                if new := CORRECTABLE[name].measure(fitting):
                    found[name] = new
                else:
                    found.pop(name, None)
        if len(found) < 2 or [one.sentence for one in found.values()] == [one.sentence for one in before.values()]:
            break
    return [found[name] for name in names if name in found]


def corrected(part: Part, faults: Iterable[Fault]) -> Part:
    return part.with_stream(undone(part.stream, faults))


def only_named(faults: Iterable[Fault]) -> list[Fault]:
    """For a scan that the corrections do not mend."""
    return [replace(fault, values={}) for fault in faults if fault.matters]
