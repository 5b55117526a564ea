"""The file of a report, which collects a section for each scan of a command."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..io.atomic import PathLike, atomic_outputs, check_outputs
from ..io.containers import files_of
from ..io.options import names_no_file
from ..io.source import describe_part
from .tasks import Outcome, Task

if TYPE_CHECKING:
    from ..report.section import Section

_START_BYTES = 512


class Report:
    """The path is checked before the work starts. A report on the same `work`, which a rerun meets, may be replaced."""

    def __init__(self, path: PathLike, inputs: Sequence[PathLike | None], *, force: bool, work: object = None) -> None:
        from ..report.page import fingerprint_tag

        if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report must be a file name that ends in .html, not {path}")
        self.path, self._inputs = Path(path), files_of(*inputs)
        self._names = [os.fspath(name) for name in inputs if name is not None and not names_no_file(name)]
        self._fingerprint = hashlib.sha256(json.dumps(work, default=str).encode()).hexdigest()[:16]
        self._force = force
        if work is not None and self.path.is_file():
            with open(self.path, "rb") as file:
                self._force |= fingerprint_tag(self._fingerprint).encode() in file.read(_START_BYTES)
        check_outputs(self.path, force=self._force, inputs=self._inputs)
        self._sections: dict[Task | None, Section] = {}

    def add(self, task: Task | None, news: "Section | Outcome | None") -> None:
        """An outcome in place of a section is that of a failure."""
        from ..report.section import Section

        if news is not None:
            self._sections[task] = Section("failed", " ".join(news.lines)) if isinstance(news, Outcome) else news

    def add_scan(self, task: Task | None, *facts: Any) -> None:
        """With the arguments of `Section.of`."""
        from ..report.section import Section

        self.add(task, Section.of(*facts))

    def write(self, tasks: Sequence[Task] = (), outputs: Iterable[PathLike] = ()) -> Outcome:
        """Sections follow the order of the `tasks`. File names often hold a patient's, so files go by number."""
        from ..report.page import render_page

        files = list(dict.fromkeys(task.path for task in tasks))
        labels: dict[Task | None, str] = {None: ""}
        for task in tasks:
            words = [f"file {files.index(task.path) + 1}" * (len(files) > 1), describe_part(task.part)]
            labels[task] = ", ".join(filter(None, words))
        sections = {label: self._sections[task] for task, label in labels.items() if task in self._sections}
        paths = [Path(path) for path in (*self._names, *self._inputs, *outputs)]
        names = {*self._names, *(str(form) for path in paths for form in (path, path.absolute(), path.name))} - {""}
        pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))

        def censor(text: str) -> str:
            return re.sub(rf"(?<!\w)(?:{pattern})(?!\w)", "[file]", text) if names else text

        with atomic_outputs(self.path, force=self._force, inputs=self._inputs) as (draft,):
            draft.write_text(render_page(sections, fingerprint=self._fingerprint, censor=censor), encoding="utf-8")
        return Outcome("", "note", [f"Wrote the report {self.path}."])
