"""Find the order and the other faults of every scan in a file, and write the file without them."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..executors import completed
from ..io.atomic import atomic_outputs, check_outputs
from ..io.containers import files_of
from ..io.edits import Correction, Edit, NoWayBackError
from ..io.formats.bart import sibling
from ..io.load import open_source
from ..io.order_table import table_rows, write_table
from ..io.repaired import RepairedCopy
from ..io.save import (
    ISMRMRD_SUFFIXES,
    RESULT_SUFFIXES,
    SCAN_SUFFIXES,
    part_path,
    scan_files,
    scan_suffix,
    split_suffix,
    with_headers,
    write_json,
    write_scan,
)
from ..io.source import ReadOptions
from ..recon.result import finding_warnings
from ..repair.finding import Finding
from ..scan import Scan
from .report import Report
from .tasks import Outcome, Task, answered, tasks_of, verdict_lines

if TYPE_CHECKING:
    from ..report.section import Section

RECORD_VERSION = 1


@dataclass(frozen=True, eq=False)
class Repair:
    finding: Finding
    corrected: bool
    edit: Edit
    rows: list[dict[str, Any]]
    notes: tuple[str, ...]  # the scan's
    warnings: tuple[str, ...]
    section: "Section | None"

    def in_order_only(self) -> "Repair":
        return replace(self, corrected=False, edit=replace(self.edit, correction=None))

    def applied(self, scan: Scan) -> Scan:
        return self.finding.correct(scan) if self.corrected else self.finding.restore(scan)


class RepairBatch:
    """An output of the input's format is a copy with all else kept. Any other holds only the scan, one file a part."""

    def __init__(
        self,
        path: str,
        output: str,
        reading: ReadOptions,
        order: dict[str, Any],
        *,
        correct: bool = True,
        force: bool = False,
        remote: bool = False,
        report: str | None = None,
        jobs: int = 1,
    ) -> None:
        self._order, self._correct, self._force = order, correct, force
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
        """Among several scans, one that fails or cannot be mended stays as it is. A lone one raises."""
        found, report = {}, self._report
        find = partial(
            find_repair, order=self._order, reported=report is not None, jobs=self._at_once, correct=self._correct
        )
        for task, future in completed(executor, find, self._tasks):
            section = None
            try:
                repair = future.result()
                section = repair.section
                _require_remedy(repair)
            except Exception as error:
                if not self._several:
                    if report is not None and section is not None:  # it shows why
                        report.add(task, section)
                        yield report.write(self._tasks)
                    raise
                outcome = Outcome.failure(task.label, error)
            else:
                found[task] = repair
                warnings = [*repair.warnings, *finding_warnings(repair.finding, corrected=repair.corrected)]
                outcome = Outcome(task.label, "done", [*repair.notes, *_summary(repair)], warnings)
            if report is not None:
                report.add(task, section or outcome)
            yield outcome
        if found:
            repairs = {task: found[task] for task in self._tasks if task in found}
            yield Outcome("", "note", self._write_copy(repairs) if self._is_copy else self._write_converted(repairs))
        if report is not None:
            yield report.write(self._tasks)

    def _write_copy(self, repairs: dict[Task, Repair]) -> list[str]:
        try:
            copy = RepairedCopy(self._source, self._output, [repair.edit for repair in repairs.values()])
            return [self._write(copy.files, copy.write, repairs), *copy.advice]
        except NoWayBackError as error:
            why = f"a copy of this file cannot hold the corrections: {error}"
            needed = any(each.corrected and each.finding.verdict == "inconsistent" for each in repairs.values())
            if not needed and any(each.corrected for each in repairs.values()):
                lines = self._write_copy({task: repair.in_order_only() for task, repair in repairs.items()})
                return [f"Only the order was restored after all, because {why}. They are too small to matter.", *lines]
            others = [end for end in (".npz", ".h5", ".cfl", ".mat") if not _output(f"x{end}", self._source.suffix)[1]]
            raise InputError(
                f"nothing was written, because {why}. Convert the scan, with an output that ends in one of "
                f"{', '.join(others)}, or give --order-only"
            ) from None

    def _write_converted(self, repairs: dict[Task, Repair]) -> list[str]:
        tasks = {part_path(self._output, task.part): task for task in repairs}
        scans = {path: repairs[task].applied(task.read()) for path, task in tasks.items()}
        to_ismrmrd = split_suffix(self._output)[1] in ISMRMRD_SUFFIXES

        def write(folder: Path) -> None:
            for path, scan in scans.items():
                write_scan(folder / path.name, scan, self._source.headers(tasks[path].part) if to_ismrmrd else None)

        return [self._write([file for path, scan in scans.items() for file in scan_files(path, scan)], write, repairs)]

    def _write(self, files: list[Path], write: Callable[[Path], None], repairs: dict[Task, Repair]) -> str:
        """The `files`, the record of the corrections if there are any, and the table. Returns the sentence on them."""
        corrected = [
            {"part": task.part, "corrections": [asdict(fault) for fault in repair.finding.corrections]}
            for task, repair in repairs.items()
            if repair.corrected
        ]
        files = files + [self._output.with_name(f"{self._output.name}.corrections.json")] * bool(corrected)
        with atomic_outputs(*files, self._table, force=self._force, inputs=self._inputs) as drafts:
            write(drafts[0].parent)
            if corrected:
                write_json(drafts[-2], {"format_version": RECORD_VERSION, "scans": corrected})
            write_table(drafts[-1], [(task.part, repair.rows) for task, repair in repairs.items()])
        return f"Wrote {', '.join(map(str, files))} and the table {self._table}."


def _require_remedy(repair: Repair) -> None:
    finding = repair.finding
    if finding.verdict == "inconsistent" and not (repair.corrected or repair.edit.changes_samples):
        hint = ["Without --order-only, this is corrected."] * finding.correctable
        raise InputError(" ".join(["not repaired.", finding.describe(), *hint, *repair.warnings]))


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


def find_repair(task: Task, order: dict[str, Any], reported: bool, jobs: int, correct: bool = True) -> Repair:
    scan = task.start(images=reported, jobs=jobs)
    finding, section = task.check(scan, **order), None
    corrected = correct and finding.correctable
    scan = answered(scan, finding, corrected=corrected)
    if reported:
        from ..report.section import Section

        section = Section.of(scan, finding, corrected=corrected)
    if not (corrected or np.array_equal(finding.restore(scan).present, scan.present)):
        raise InputError("not repaired: the order that was found moves a readout to a place that its frame lacks")
    edit = Edit(task.part, sample_origins(scan, finding), Correction.of(scan, finding) if corrected else None)
    return Repair(finding, corrected, edit, list(table_rows(scan, finding)), scan.notes, scan.warnings, section)


def sample_origins(scan: Scan, finding: Finding) -> np.ndarray | None:
    """Restore a scan whose samples hold their own positions, to learn the moves without redefining them."""
    if not (finding.moved.any() or finding.reversed.any()):
        return None
    labels = (np.arange(scan.readouts)[:, None] + 1 + 1j * np.arange(scan.samples)).astype(np.complex64)
    ksp = np.broadcast_to(labels, (scan.frames, 1, *labels.shape))
    moved = finding.restore(scan.replace(ksp=ksp, mps=None, noise=None, reference=None)).ksp[:, 0]
    return np.asarray((moved.real.astype(np.int32) - 1) * scan.samples + moved.imag.astype(np.int32))


def _summary(repair: Repair, most: int = 12) -> list[str]:
    """The verdict, and the first rows of the table that differ from the stored order."""
    verdict = verdict_lines(repair.finding, corrected=repair.corrected)
    changed = [row for row in repair.rows if row["stored"] != row["true"] or row["reversed"]]
    if not changed:
        return verdict if repair.corrected else [*verdict, "No sample was moved."]
    names = [name for name in changed[0] if name not in ("offset", "undecided")]
    cells = [names, *([row[name] for name in names] for row in changed[:most])]
    table = ["".join(f"{cell:>12}" for cell in line) for line in cells]
    return [*verdict, *table, *[f"{'...':>12} and {len(changed) - most} more"] * (len(changed) > most)]
