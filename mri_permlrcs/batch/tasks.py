"""Every scan in a list of files, as tasks that a worker can read by itself, and how each one ended."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..errors import InputError
from ..io.echoes import MIRRORED_ECHO
from ..io.load import open_source
from ..io.plausibility import UNFLAGGED_NOISE
from ..io.source import Part, ReadOptions, Source, describe_part, plain
from ..memory import gigabytes
from ..recon.footprint import require_room
from ..recon.result import corrected_kinds, finding_warnings
from ..repair.finding import Finding
from ..scan import Scan

LONG_WORK = 2**20  # samples and voxels; less than this is done within seconds


@dataclass(frozen=True, eq=False)
class Task:
    """One slice and contrast of one file."""

    path: str  # as the user gave it
    source: Source | InputError  # the error, if the file could not be opened
    part: Part
    label: str  # tells it from the other tasks; empty if there are none
    echoes: tuple[tuple[Source, Part], ...] = ()  # all of its slice, itself included, if there are several

    def read(self) -> Scan:
        if isinstance(self.source, InputError):
            raise self.source
        return self.source.read(self.part)

    def check(self, scan: Scan, **options: Any) -> Finding:
        """With the keywords of `check`, for the scan that was read."""
        from ..repair import search  # after reading, so that a bad file is refused at once
        from .echoes import check_echo

        if not self.echoes:
            return search.check(scan, **options)
        number = [part for _, part in self.echoes].index(self.part)
        return check_echo(scan, number, [partial(source.read, part) for source, part in self.echoes], **options)

    def start(self, *, images: bool, jobs: int = 1) -> Scan:
        """Read the scan, refuse it if the work cannot fit into memory, and announce the work if it is long."""
        scan = self.read()
        need = require_room(scan, images=images, jobs=jobs)
        if scan.ksp.size + images * scan.frames * math.prod(scan.img_shape) >= LONG_WORK:
            news = f"read {scan.describe()}; the work needs about {gigabytes(need)} of memory"
            print(": ".join(filter(None, ["mri-permlrcs", self.label, news])), file=sys.stderr, flush=True)
        return scan


@dataclass(frozen=True)
class Outcome:
    label: str
    state: str  # "done", "skipped" or "failed" for a scan, "note" for anything else
    lines: list[str]
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def failure(cls, label: str, error: BaseException) -> "Outcome":
        if isinstance(error, OSError) and error.filename and error.strerror:
            cause = f"{error.filename}: {error.strerror}"
        elif isinstance(error, MemoryError):
            cause = "not enough memory"
        else:
            cause = str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"
        return cls(label, "failed", [plain(cause, 600)])


def list_tasks(paths: Sequence[str], options: ReadOptions, *, remote: bool = False) -> list[Task]:
    """Among several files, one that cannot be opened gives a task that fails. `remote` tasks may run elsewhere."""
    tasks = []
    for path in paths:
        try:
            tasks += tasks_of(path, open_source(path, options, absolute=remote), named=len(paths) > 1)
        except (InputError, OSError) as error:
            if len(paths) == 1:
                raise
            tasks.append(Task(path, InputError(str(error)), {}, path))
    return tasks


def tasks_of(path: str, source: Source, *, named: bool = False) -> list[Task]:
    slices: dict[str, list[Part]] = {_without_echo(part): [] for part in source.parts}
    for part in sorted([*source.parts, *source.unchosen], key=lambda part: part.get("contrast", 0)):
        slices.get(_without_echo(part), []).append(part)
    echoes = {name: tuple((source.only(part), part) for part in parts) for name, parts in slices.items()}
    tasks = []
    for part in source.parts:
        label, group = ", ".join(filter(None, [path * named, describe_part(part)])), echoes[_without_echo(part)]
        own = next(narrow for narrow, echo in group if echo == part)
        tasks.append(Task(path, own, part, label, group if len(group) > 1 else ()))
    return tasks


def _without_echo(part: Part) -> str:
    return describe_part({name: number for name, number in part.items() if name != "contrast"})


def answered(scan: Scan, finding: Finding, *, corrected: bool) -> Scan:
    """The scan without those of its reader's warnings that the finding settles."""
    settled = [MIRRORED_ECHO] * bool(finding.reversed.all())
    settled += [UNFLAGGED_NOISE] * (corrected and any(each.values.get("turn_degrees") for each in finding.corrections))
    return scan.with_notes(scan.notes, [text for text in scan.warnings if not text.endswith(tuple(settled))])


def verdict_lines(finding: Finding, *, corrected: bool) -> list[str]:
    """The verdict in plain words, unless a warning has them all, and what became of the corrections."""
    told = finding.describe() in finding_warnings(finding, corrected=corrected)
    verdict = f"Order: {finding.verdict}; see the warning." if told else finding.describe()
    fate = "Corrected" if corrected else "Not corrected, because of --order-only"
    return [verdict, *[f"{fate}: {corrected_kinds(finding)}."] * finding.correctable]
