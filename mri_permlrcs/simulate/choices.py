"""The names that the simulator's options take. Free of NumPy, so that --help can list them at once."""

from collections.abc import Collection
from numbers import Integral, Real

from ..errors import InputError

PHANTOM_NAMES = ("heart", "perfusion", "relaxation")
CARTESIAN = ("lines", "full")
RADIAL = ("radial", "tiny-golden", "fixed-radial")
SAMPLINGS = (*RADIAL, "spiral", *CARTESIAN)
ORDERS = tuple(prefix + name for prefix in ("", "inverse-") for name in ("centric", "interleaved", "echo-train"))
REVERSALS = ("lines", "frames")
ANGLE_RULES = "uniform, turns-T, golden, tiny-golden-N (these also with -360 or -mod-180), or raga-Y"
COIL_ARRAYS = ("ring", "winding", "random", "one-sided")

# Errors that are no permutation of a frame's readouts, and the samplings in which each can happen.
FAULTS = {
    "running-index": ("lines",),
    "stuck-counter": SAMPLINGS,
    "swapped-loops": SAMPLINGS,
    "wrong-angle": (*RADIAL, "spiral"),
    "rounded-angle": (*RADIAL, "spiral"),
    "half-spokes": RADIAL,
    "gradient-delay": SAMPLINGS,
    "frame-order": SAMPLINGS,
}
DEFAULT_FAULT_SIZES = {"wrong-angle": 3.0, "gradient-delay": 1.0, "stuck-counter": 0.5}


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_whole(name: str, value: object, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from 0 to {most}, not {value!r}")


def require_between(name: str, value: object, low: float, high: float, unit: str = "") -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be from {low:g} to {f'{high:g} {unit}'.strip()}, not {value!r}")
