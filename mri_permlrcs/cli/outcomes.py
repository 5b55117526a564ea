"""Print how each scan of a command ended."""

import os
import sys
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    from ..batch.tasks import Outcome


def print_outcomes(outcomes: "Iterable[Outcome]") -> int:
    """Summaries go to stdout, and warnings and failures to stderr. Any failure is an error, once all have ended."""
    counts: Counter[str] = Counter()
    for outcome in outcomes:
        counts[outcome.state] += 1
        prefix = f"{outcome.label}: " if outcome.label else ""
        for warning in outcome.warnings:
            print(f"mri-permlrcs: warning: {prefix}{warning}", file=sys.stderr)
        if outcome.state == "failed":
            print(f"mri-permlrcs: failed: {prefix}{' '.join(outcome.lines)}", file=sys.stderr)
        else:
            _say(prefix + ("\n  " if prefix else "\n").join(outcome.lines))
    if counts["failed"]:
        raise InputError(f"{counts['failed']} of {counts.total() - counts['note']} scans failed")
    return 0


def _say(text: str) -> None:
    """The work goes on if the reader, such as `head`, has left."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
