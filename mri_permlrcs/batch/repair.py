"""Find the order of every scan in a file, and write the file with its samples where they belong."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..executors import completed
from ..io.atomic import atomic_outputs, check_outputs
from ..io.containers import files_of
from ..io.formats.bart import sibling
from ..io.load import open_source
from ..io.order_table import table_rows, write_table
from ..io.save import (
    ISMRMRD_SUFFIXES,
    RESULT_SUFFIXES,
    SCAN_SUFFIXES,
    scan_files,
    scan_suffix,
    split_suffix,
    with_headers,
    write_scan,
)
from ..io.source import ReadOptions
from ..repair.finding import Finding
from ..scan import Scan
from .report import Report
from .tasks import Outcome, Task, part_path, tasks_of, verdict_lines

if TYPE_CHECKING:
    from ..report.section import Section


@dataclass(frozen=True, eq=False)
class Repair:
    finding: Finding
    origin: np.ndarray | None  # as in `Moves`; None if nothing moves
    rows: list[dict[str, Any]]
    notes: tuple[str, ...]  # the scan's
    warnings: tuple[str, ...]
    section: "Section | None"


class RepairBatch:
    """An output of the input's format is a copy with all else kept. Any other holds only the scan, one file a part."""

    def __init__(
        self,
        path: str,
        output: str,
        reading: ReadOptions,
        order: dict[str, Any],
        *,
        force: bool = False,
        remote: bool = False,
        report: str | None = None,
        jobs: int = 1,
    ) -> None:
        self._order, self._force = order, force
        self._inputs = files_of(path, reading.traj, reading.maps)
        self._source = open_source(path, reading, absolute=remote)
        self._tasks = tasks_of(path, self._source)
        self._several = len(self._tasks) > 1
        self._output, self._is_copy = _output(output, self._source.suffix)
        self._table = self._output.with_name(f"{self._output.name}.csv")
        self._copies = [self._output, *self._source.companions(self._output)]
        outputs = self._copies if self._is_copy else [part_path(self._output, task.part) for task in self._tasks]
        check_outputs(*with_headers(*outputs), self._table, force=force, inputs=self._inputs)
        if report is not None and Path(report).resolve() == self._output.resolve():
            raise InputError(f"two outputs would both be written to {report}")
        self._report = None if report is None else Report(report, [path, reading.traj, reading.maps], force=force)
        self._at_once = min(jobs, len(self._tasks))

    def run(self, executor: Executor) -> Iterator[Outcome]:
        """Among several scans, one that fails or is inconsistent stays as it is. A lone one raises."""
        found, report = {}, self._report
        find = partial(find_repair, order=self._order, reported=report is not None, jobs=self._at_once)
        for task, future in completed(executor, find, self._tasks):
            section = None
            try:
                repair = future.result()
                section = repair.section
                if repair.finding.verdict == "inconsistent":
                    raise InputError(" ".join(["not repaired.", repair.finding.describe(), *repair.warnings]))
            except Exception as error:
                if not self._several:
                    if report is not None and section is not None:  # it shows why
                        report.add(task, section)
                        yield report.write(self._tasks)
                    raise
                outcome = Outcome.failure(task.label, error)
            else:
                found[task] = repair
                warnings = [*repair.warnings, *repair.finding.warnings]
                outcome = Outcome(task.label, "done", [*repair.notes, *_summary(repair)], warnings)
            if report is not None:
                report.add(task, section or outcome)
            yield outcome
        if found:
            repairs = {task: found[task] for task in self._tasks if task in found}
            files = self._write_copy(repairs) if self._is_copy else self._write_converted(repairs)
            yield Outcome("", "note", [f"Wrote {', '.join(map(str, files))} and the table {self._table}."])
        if report is not None:
            yield report.write(self._tasks)

    def _write_copy(self, repairs: dict[Task, Repair]) -> list[Path]:
        files = with_headers(*self._copies)
        with atomic_outputs(*files, self._table, force=self._force, inputs=self._inputs) as drafts:
            moves = [(task.part, repair.origin) for task, repair in repairs.items() if repair.origin is not None]
            self._source.write_reordered(drafts[0], moves)
            write_table(drafts[-1], [(task.part, repair.rows) for task, repair in repairs.items()])
        return files

    def _write_converted(self, repairs: dict[Task, Repair]) -> list[Path]:
        tasks = {part_path(self._output, task.part): task for task in repairs}
        scans = {path: repairs[task].finding.restore(task.read()) for path, task in tasks.items()}
        to_ismrmrd = split_suffix(self._output)[1] in ISMRMRD_SUFFIXES
        files = [file for path, scan in scans.items() for file in scan_files(path, scan)]
        with atomic_outputs(*files, self._table, force=self._force, inputs=self._inputs) as drafts:
            for path, scan in scans.items():
                write_scan(
                    drafts[files.index(path)], scan, self._source.headers(tasks[path].part) if to_ismrmrd else None
                )
            write_table(drafts[-1], [(task.part, repair.rows) for task, repair in repairs.items()])
        return files


def _output(output: str, own_suffix: str) -> tuple[Path, bool]:
    """The output's path, and whether it has the input's format. A suffix that names no format leaves that as it is."""
    suffix = split_suffix(output)[1]
    if own_suffix == ".dat" or suffix in (".npy", *RESULT_SUFFIXES, *SCAN_SUFFIXES):
        is_copy = own_suffix == suffix != ".dat" or (own_suffix == ".h5" and suffix in ISMRMRD_SUFFIXES)
        if not is_copy:
            scan_suffix(output)
        return Path(output), is_copy
    if own_suffix == ".cfl" and not Path(output).is_dir():
        return sibling(Path(output), ".cfl") if suffix == ".hdr" else Path(f"{output}.cfl"), True
    return Path(output), True


def find_repair(task: Task, order: dict[str, Any], reported: bool, jobs: int) -> Repair:
    scan = task.start(images=reported, jobs=jobs)
    from ..repair.search import check  # after reading, so that a bad file is refused at once

    finding, section = check(scan, **order), None
    if reported:
        from ..report.section import Section

        section = Section.of(scan, finding)
    rows = list(table_rows(scan, finding))
    return Repair(finding, sample_origins(scan, finding), rows, scan.notes, scan.warnings, section)


def sample_origins(scan: Scan, finding: Finding) -> np.ndarray | None:
    """Restore a scan whose samples hold their own positions, to learn the moves without redefining them."""
    if not (finding.moved.any() or finding.reversed.any()):
        return None
    labels = (np.arange(scan.readouts)[:, None] + 1 + 1j * np.arange(scan.samples)).astype(np.complex64)
    ksp = np.broadcast_to(labels, (scan.frames, 1, *labels.shape))
    restored = finding.restore(scan.replace(ksp=ksp, mps=None, noise=None, reference=None))
    moved = restored.ksp[:, 0]
    origin = (moved.real.astype(np.int32) - 1) * scan.samples + moved.imag.astype(np.int32)
    if not np.array_equal(restored.present, scan.present):
        raise InputError("not repaired: the order that was found moves a readout to a place that its frame lacks")
    return origin


def _summary(repair: Repair, most: int = 12) -> list[str]:
    """The verdict, and the first rows of the table that differ from the stored order."""
    verdict = verdict_lines(repair.finding, corrected=False)[0]
    changed = [row for row in repair.rows if row["stored"] != row["true"] or row["reversed"]]
    if not changed:
        return [verdict, "No sample was moved."]
    names = [name for name in changed[0] if name not in ("offset", "undecided")]
    cells = [names, *([row[name] for name in names] for row in changed[:most])]
    table = ["".join(f"{cell:>12}" for cell in line) for line in cells]
    return [verdict, *table, *[f"{'...':>12} and {len(changed) - most} more"] * (len(changed) > most)]
