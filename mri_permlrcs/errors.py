"""The package's exception and warning, and the argument check that every layer shares."""

from numbers import Integral


class InputError(ValueError):
    """Bad input or usage. The message is one line that names the cause."""


class OrderWarning(UserWarning):
    """The data are inconsistent, or their order cannot be decided."""


def require_count(name: str, value: object, most: int | None = None, limit: str = "") -> int:
    """Return `value` if it is a whole number from 1 to `most`; `limit` says what `most` is."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} {value} is more than {most}" + (f", {limit}" if limit else ""))
    return int(value)
