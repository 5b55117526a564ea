"""The methods of `solve`. Nothing numerical is imported here, so the command line can list them."""

from typing import Literal, NamedTuple


class Method(NamedTuple):
    label: str
    update: Literal["conjugate", "fixed step", "exact", "inner descent"]  # of U
    data: Literal["permuted", "collapsed", "in order"]


METHODS = {
    "default": Method("our solver", "conjugate", "permuted"),
    "paper": Method("Perm-AltGDMin", "fixed step", "permuted"),
    "altmin": Method("Perm-AltMin (exact)", "exact", "permuted"),
    "altmin-gd": Method("Perm-AltMin (GD)", "inner descent", "permuted"),
    "collapsed-altgdmin": Method("AltGDMin, collapsed only", "fixed step", "collapsed"),
    "collapsed-altmin": Method("AltMin, collapsed only", "exact", "collapsed"),
    "oracle": Method("AltGDMin, unpermuted", "fixed step", "in order"),
}
