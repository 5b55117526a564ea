"""Reconstruct every scan in some files. Each is written as soon as it is done, and a rerun skips those."""

import hashlib
import json
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..executors import completed
from ..io.atomic import check_outputs
from ..io.containers import files_of
from ..io.save import NIFTI_SUFFIXES, result_files, save_result, split_suffix
from ..io.source import Part, ReadOptions
from ..io.spaces import with_voxel_size
from ..scan import Geometry, Scan, by
from ..version import __version__
from .report import Report
from .tasks import Outcome, Task, list_tasks, part_path, verdict_line

if TYPE_CHECKING:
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
        self._finished = {path for path, fingerprint in planned if self._is_finished(path, fingerprint)}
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
        jobs = [replace(job, finished=job.output in self._finished) for job in self._jobs]
        for job in jobs:
            if job.finished:
                yield Outcome(job.task.label, "skipped", [f"{job.output} is already finished."])
        for job, future in completed(executor, run_job, [job for job in jobs if job.reported or not job.finished]):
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
            if path not in self._finished and failed.isdisjoint(slices.values()):
                from .stack import stack_slices

                yield stack_slices(path, slices, force=self._force, notes={"fingerprint": fingerprint})
        if self._report is not None:
            outputs = [file for job in jobs for file in result_files(job.output)]
            yield self._report.write([job.task for job in jobs], outputs)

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

    def _is_finished(self, path: Path, fingerprint: str) -> bool:
        files = result_files(path)
        if self._force or not self._several or not all(file.is_file() for file in files):
            return False
        try:
            return bool(json.loads(files[-1].read_bytes())["fingerprint"] == fingerprint)
        except (ValueError, KeyError, TypeError):
            return False


def _target(output: str, path: str, count: int) -> Path:
    if output.endswith(("/", os.sep)) or os.path.isdir(output):
        output = os.path.join(output, f"{NAME}.nii.gz")
    elif count > 1 and NAME not in output:
        raise InputError(f"for several scans, -o must be a folder or hold {NAME}, as in -o 'results/{NAME}.npz'")
    return Path(output.replace(NAME, split_suffix(path)[0]))


def run_job(job: Job) -> "tuple[Outcome | None, Section | None]":
    scan = job.task.start(images=True, jobs=job.at_once)
    if job.finished:
        return None, _section_again(job, scan)
    from ..recon.app import reconstruct_quietly  # after reading, so that a bad file is refused at once

    result = reconstruct_quietly(scan, **job.options.method, show_pbar=job.show_pbar)
    result = replace(result, geometry=_geometry(result.geometry, result.img.shape[1:], job.options))
    notes = {"part": job.task.part, "fingerprint": job.fingerprint}
    files = save_result(job.output, result, force=job.replace, complex_values=job.options.complex_values, notes=notes)
    finding, size = result.finding, by(result.img.shape[1:])
    sets = ", with a second set of coil maps," * (result.map_sets > 1)
    lines = [
        f"Read {scan.describe()}.",
        *scan.notes,
        verdict_line(finding),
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

    return outcome, Section.of(scan, finding, result.img, result.cautions)


def _section_again(job: Job, scan: Scan) -> "Section":
    """The images are read back. No file holds the misfit, so the check runs again."""
    from ..io.results import read_result
    from ..repair.search import check
    from ..report.section import Section

    result, method = read_result(job.output), job.options.method
    finding = result.finding
    if method.get("repair", True):
        again = check(scan, **{name: method[name] for name in ("block_size", "unit", "per_frame") if name in method})
        finding = replace(finding, misfit=again.misfit)
    return Section.of(scan, finding, result.img, result.cautions)


def _geometry(geometry: Geometry, shape: tuple[int, ...], options: ReconOptions) -> Geometry:
    """The file's geometry with what the user stated. A new voxel size keeps the centre and the directions."""
    geometry = replace(geometry, frame_time=options.frame_time or geometry.frame_time)
    if options.voxel_size is None:
        return geometry
    return with_voxel_size(geometry, shape, [*options.voxel_size, (geometry.voxel_size or (1.0,) * 3)[2]][:3])
