"""The package's exception and warning, and the argument checks that every layer shares."""

from numbers import Integral, Real


class InputError(ValueError):
    """Bad input or usage. The message is one line that names the cause."""


class UnitsError(InputError):
    """Coordinates do not fit the image. `advice` names the options with which a file can be read right."""

    advice = ""


class OrderWarning(UserWarning):
    """The images cannot be trusted: the data are inconsistent or cannot be unfolded, or their order is undecided."""


def require_count(name: str, value: object, most: int | None = None, limit: str = "") -> int:
    """Return `value` if it is a whole number from 1 to `most`; `limit` says what `most` is."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} {value} is more than {most}" + (f", {limit}" if limit else ""))
    return int(value)


def require_weight(name: str, value: object) -> float:
    """Return `value` if it is a number from 0 to 1000. Beyond that a prior leaves nothing of an image."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1000:
        raise InputError(f"{name} must be a number from 0 to 1000, not {value!r}")
    return float(value)
