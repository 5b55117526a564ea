"""Messages are written with the command line's flags. This rewords them for a caller in Python."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import InputError

_SWITCHES = {
    "force": "force=True",
    "per-frame": "per_frame=True",
    "no-repair": "repair=False",
    "quick": "refine=False",
    "order-only": "correct=False",
}
# What may follow a flag as its value. Any other word goes on with the sentence.
_WORDS = {
    "axes": r"\w+(?:,\w+)+",
    "fov-shift": "header",
    "frames-from": r"repetition|phase|contrast|set|slice|average|segment|user\d",
    "repeats": "average|last|frames",
    "traj": r"FILE\.seq|radial",
    "traj-units": r"normalized|radians|cycles-per-fov|(?:1|rad)/mm?",
    "unit": "readout|sample",
    "variable": "REAL,IMAG",
}
_NUMBERS = r"(?: (?:\d+|N[XYZ]?|\[?[XYZS]\]?)(?![\w/]))+"
_FLAG = re.compile(r"(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)")


def as_keywords(text: str) -> str:
    """So `--unit sample --block-size 4` becomes `unit='sample', block_size=4`."""
    before, *rest = _FLAG.split(text)
    for flag, after in zip(rest[::2], rest[1::2], strict=True):
        keyword, after = _keyword(flag, after)
        before += keyword + (", " if after == " " else after)
    return before


def _keyword(flag: str, after: str) -> tuple[str, str]:
    """The flag as a keyword with its value, and the text that is left."""
    name = flag.replace("-", "_")
    if flag in _SWITCHES:
        return _SWITCHES[flag], after
    if flag == "part" and (value := re.match(r"(?: \w+=\w+)+", after)):
        pairs = ", ".join(f"'{counter}': {number}" for counter, number in re.findall(r"(\w+)=(\w+)", value[0]))
        return f"part={{{pairs}}}", after[value.end() :]
    if flag in _WORDS and (value := re.match(rf" ({_WORDS[flag]})(?![\w/])", after)):
        return f"{name}={value[1]!r}", after[value.end() :]
    if value := re.match(_NUMBERS, after):
        numbers = re.findall(r"\w+", value[0])
        return f"{name}={numbers[0] if len(numbers) == 1 else '(' + ', '.join(numbers) + ')'}", after[value.end() :]
    return f"`{name}`", after


@contextmanager
def keyword_errors() -> Iterator[None]:
    """For the body of a public function."""
    try:
        yield
    except InputError as error:
        error.args = (as_keywords(str(error)),)
        raise
