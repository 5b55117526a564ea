"""Reconstruct every scan in some files. Each is written as soon as it is done, and a rerun skips those."""

import hashlib
import json
import os
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..executors import INLINE, completed
from ..io.atomic import check_outputs
from ..io.containers import files_of
from ..io.save import NIFTI_SUFFIXES, part_path, result_files, save_result, split_suffix
from ..io.source import Part, ReadOptions
from ..io.spaces import with_voxel_size
from ..scan import Geometry, Scan, by
from ..version import __version__
from .report import Report
from .tasks import Outcome, Task, answered, list_tasks, verdict_lines

if TYPE_CHECKING:
    from ..recon.result import Result
    from ..repair.finding import Finding
    from ..report.section import Section

NAME = "{name}"  # in an output, stands for the name of each input


@dataclass(frozen=True, kw_only=True)
class ReconOptions:
    method: dict[str, Any]  # the keywords of `reconstruct`
    complex_values: bool = False
    voxel_size: Sequence[float] | None = None  # (x, y) or (x, y, z), in place of the file's
    frame_time: float | None = None


@dataclass(frozen=True, eq=False)
class Job:
    task: Task
    output: Path
    options: ReconOptions
    fingerprint: str
    replace: bool
    show_pbar: bool
    reported: bool
    at_once: int  # jobs that share this machine's memory
    finished: bool = False  # by an earlier run, so that only its section of the report is missing
    predates_corrections: bool = False  # finished by a version that made none, so it stands only if none is found


class ReconBatch:
    """Plans the outputs and checks them all, before any work starts."""

    def __init__(
        self,
        paths: Sequence[str],
        output: str,
        reading: ReadOptions,
        options: ReconOptions,
        *,
        force: bool = False,
        remote: bool = False,
        report: str | None = None,
        jobs: int = 1,
    ) -> None:
        self._reading, self._options, self._force = reading, options, force
        inputs = files_of(*paths, reading.traj, reading.maps)
        self._targets = {path: _target(output, path, len(paths)) for path in paths}
        for target in self._targets.values():
            check_outputs(*result_files(target), force=True, inputs=inputs)
        tasks = list_tasks(paths, reading, remote=remote)
        self._several = len(tasks) > 1
        self._jobs = []
        show_pbar = not self._several and sys.stderr.isatty()
        for task in tasks:
            path = part_path(self._targets[task.path], task.part)
            fingerprint = self._fingerprint(task.path, task.part)
            # A task that a cluster runs again, after its worker died, may meet its own first output.
            replace = force or remote
            path, at_once = path.absolute() if remote else path, min(jobs, len(tasks))
            self._jobs.append(Job(task, path, options, fingerprint, replace, show_pbar, report is not None, at_once))
        self._stacks = self._plan_stacks()
        planned = [(job.output, job.fingerprint) for job in self._jobs]
        planned += [(path, fingerprint) for path, (fingerprint, _) in self._stacks.items()]
        sidecars = {path: self._finished_sidecar(path, fingerprint) for path, fingerprint in planned}
        self._finished = {path: sidecar for path, sidecar in sidecars.items() if sidecar is not None}
        unfinished = [path for path, _ in planned if path not in self._finished]
        check_outputs(*(file for path, _ in planned for file in result_files(path)), force=True, inputs=inputs)
        try:
            check_outputs(*(file for path in unfinished for file in result_files(path)), force=force)
        except InputError as error:
            why = " (no sidecar shows it to be the result of this input and these options)"
            raise InputError(f"{error}{why * self._several}") from None
        work = [job.fingerprint for job in self._jobs] if self._several else None
        names = [*paths, reading.traj, reading.maps]
        self._report = None if report is None else Report(report, names, force=force, work=work)

    def run(self, executor: Executor) -> Iterator[Outcome]:
        """Among several scans, one that fails is an outcome like the others. A lone one raises."""
        failed = set()
        jobs = [self._as_rerun(job) if job.output in self._finished else job for job in self._jobs]
        yield from (_skipped(job) for job in jobs if job.finished and not job.predates_corrections)
        due = [job for job in jobs if job.reported or job.predates_corrections or not job.finished]
        for job, future in self._completed(executor, due):
            try:
                outcome, section = future.result()
            except Exception as error:
                if not self._several:
                    raise
                failed.add(job.output)
                outcome, section = Outcome.failure(job.task.label, error), None
            if self._report is not None:
                self._report.add(job.task, section or outcome)
            if outcome is not None:
                yield outcome
        for path, (fingerprint, slices) in self._stacks.items():
            from .stack import holds_slices, stack_slices

            is_ours = path in self._finished
            if failed.isdisjoint(slices.values()) and not (is_ours and holds_slices(path, slices)):
                yield stack_slices(path, slices, force=self._force or is_ours, notes={"fingerprint": fingerprint})
        if self._report is not None:
            outputs = [file for job in jobs for file in result_files(job.output)]
            yield self._report.write([job.task for job in jobs], outputs)

    def _completed(self, executor: Executor, jobs: list[Job]) -> Iterator[tuple[Job, Future]]:
        """A lone volume is checked and written here, and the executor gets its parts."""
        if not self._several and executor is not INLINE and _has_parts(self._jobs[0].task):
            return completed(INLINE, partial(run_job, parts=executor), jobs)
        return completed(executor, run_job, jobs)

    def _plan_stacks(self) -> dict[Path, tuple[str, dict[int, Path]]]:
        """For each NIfTI of all slices: its fingerprint, and the file of each slice."""
        stacks: dict[Path, tuple[str, dict[int, Path]]] = {}
        for job in self._jobs:
            if "slice" in job.task.part and split_suffix(job.output)[1] in NIFTI_SUFFIXES:
                rest = {name: number for name, number in job.task.part.items() if name != "slice"}
                path = part_path(self._targets[job.task.path], rest)
                _, slices = stacks.setdefault(path, (self._fingerprint(job.task.path, rest), {}))
                slices[job.task.part["slice"]] = job.output
        return stacks

    def _fingerprint(self, path: str, part: Part) -> str:
        """Changes with the input files' sizes and times, with any option, and with the release."""
        files = [file.stat() for file in files_of(path, self._reading.traj, self._reading.maps) if file.exists()]
        stamps = [(file.st_size, file.st_mtime_ns) for file in files]
        facts = [stamps, part, self._reading.fingerprint(), asdict(self._options), __version__]
        return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()[:16]

    def _finished_sidecar(self, path: Path, fingerprint: str) -> set[str] | None:
        """The names of its entries, if an earlier run finished this output."""
        files = result_files(path)
        if self._force or not self._several or not all(file.is_file() for file in files):
            return None
        try:
            entries = json.loads(files[-1].read_bytes())
            return set(entries) if entries["fingerprint"] == fingerprint else None
        except (ValueError, KeyError, TypeError):
            return None

    def _as_rerun(self, job: Job) -> Job:
        corrects = all(job.options.method.get(name, True) for name in ("repair", "correct"))
        predates = corrects and "corrected" not in self._finished[job.output]
        return replace(job, finished=True, predates_corrections=predates, replace=job.replace or predates)


def _skipped(job: Job) -> Outcome:
    return Outcome(job.task.label, "skipped", [f"{job.output} is already finished."])


def _target(output: str, path: str, count: int) -> Path:
    if output.endswith(("/", os.sep)) or os.path.isdir(output):
        output = os.path.join(output, f"{NAME}.nii.gz")
    elif count > 1 and NAME not in output:
        raise InputError(f"for several scans, -o must be a folder or hold {NAME}, as in -o 'results/{NAME}.npz'")
    return Path(output.replace(NAME, split_suffix(path)[0]))


def _has_parts(task: Task) -> bool:
    from ..recon.images import has_parts

    return has_parts(task.read())


def run_job(job: Job, parts: Executor | None = None) -> "tuple[Outcome | None, Section | None]":
    scan = job.task.start(images=True, jobs=job.at_once)
    if job.finished:
        again = _check(job, scan)
        # Echoes used to be judged one by one.
        news = again is not None and (again.correctable or (job.task.echoes and again.verdict == "misordered"))
        if not (job.predates_corrections and news):
            section = _section_again(job, scan, again) if job.reported else None
            return _skipped(job) if job.predates_corrections else None, section
    result = _reconstruct(job, scan, parts)
    scan = answered(scan, result.finding, corrected=result.corrected)
    result = replace(result, geometry=_geometry(result.geometry, result.img.shape[1:], job.options))
    notes = {"part": job.task.part, "fingerprint": job.fingerprint}
    files = save_result(job.output, result, force=job.replace, complex_values=job.options.complex_values, notes=notes)
    finding, size = result.finding, by(result.img.shape[1:])
    sets = ", with a second set of coil maps," * (result.map_sets > 1)
    lines = [
        f"Read {scan.describe()}.",
        *scan.notes,
        *verdict_lines(finding, corrected=result.corrected),
        f"Reconstructed {size} at rank {result.rank}{sets} in {sum(result.seconds.values()):.1f} s.",
        f"Wrote {', '.join(map(str, files[:-1]))} and {files[-1]}.",
    ]
    unknown = [name for name in ("voxel_size", "frame_time") if getattr(result.geometry, name) is None]
    if unknown and scan.frames > 1 and split_suffix(job.output)[1] in NIFTI_SUFFIXES:
        flags = " or ".join(f"--{name.replace('_', '-')}" for name in unknown)
        lines.append(f"Neither the scan nor the command gave {flags}, so the NIfTI header says 1.")
    outcome = Outcome(job.task.label, "done", lines, [*scan.warnings, *result.warnings])
    if not job.reported:
        return outcome, None
    from ..report.section import Section

    return outcome, Section.of(scan, finding, result.img, result.cautions, result.corrected)


def _search_options(job: Job) -> dict[str, Any]:
    return {name: value for name, value in job.options.method.items() if name in ("block_size", "unit", "per_frame")}


def _check(job: Job, scan: Scan) -> "Finding | None":
    return job.task.check(scan, **_search_options(job)) if job.options.method.get("repair", True) else None


def _reconstruct(job: Job, scan: Scan, parts: Executor | None) -> "Result":
    """The reconstruction checks a scan itself, but it knows nothing of other echoes."""
    from ..recon.app import reconstruct_quietly  # after reading, so that a bad file is refused at once

    method = job.options.method | {"executor": parts}
    search, start = _search_options(job), time.perf_counter()
    if not job.task.echoes or (finding := _check(job, scan)) is None:
        return reconstruct_quietly(scan, **method, show_pbar=job.show_pbar)
    seconds, rest = time.perf_counter() - start, {name: method[name] for name in method.keys() - search.keys()}
    result = reconstruct_quietly(scan, **rest, finding=finding, show_pbar=job.show_pbar)
    return replace(result, settings=result.settings | search, seconds=result.seconds | {"order": seconds})


def _section_again(job: Job, scan: Scan, again: "Finding | None") -> "Section":
    """The images are read back. No file holds the misfit, so that comes from the new check."""
    from ..io.results import read_result
    from ..report.section import Section

    result = read_result(job.output)
    finding = result.finding if again is None else replace(result.finding, misfit=again.misfit)
    scan = answered(scan, finding, corrected=result.corrected)
    return Section.of(scan, finding, result.img, result.cautions, result.corrected)


def _geometry(geometry: Geometry, shape: tuple[int, ...], options: ReconOptions) -> Geometry:
    """The file's geometry with what the user stated. A new voxel size keeps the centre and the directions."""
    geometry = replace(geometry, frame_time=options.frame_time or geometry.frame_time)
    if options.voxel_size is None:
        return geometry
    return with_voxel_size(geometry, shape, [*options.voxel_size, (geometry.voxel_size or (1.0,) * 3)[2]][:3])
