"""The table of stored against true position that goes with a repaired scan."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..repair.finding import Finding
from ..scan import Scan
from .source import FORMAT_VERSION, Part


def table_rows(scan: Scan, finding: Finding) -> Iterator[dict[str, Any]]:
    """A row for each stored readout (or sample), and for each frame if the order differs between them."""
    columns = {
        "true": finding.perm,
        "reversed": finding.reversed.astype(int),
        "offset": finding.reversed * finding.offset,
        "confidence": finding.confidence.astype(float).round(4),
        "undecided": finding.undecided.astype(int),
    }
    by_frame = finding.perm.ndim == 2
    present = np.repeat(scan.present, finding.perm.shape[-1] // scan.readouts, axis=1)
    lines = _fixed_lines(scan) if finding.unit == "readout" else None
    for index in map(tuple, np.argwhere(present if by_frame else present.any(axis=0)).tolist()):
        row = dict(zip(("frame", "stored")[not by_frame :], index, strict=True))
        row |= {name: values[index].item() for name, values in columns.items()}
        yield row if lines is None else row | {"stored_ky": lines[row["stored"]], "true_ky": lines[row["true"]]}


def _fixed_lines(scan: Scan) -> list[int] | None:
    """ky of each readout, if they are the same Cartesian lines in every frame."""
    ky = scan.coord[..., -2]
    lines = np.rint(ky[0, :, :1])
    return lines.ravel().astype(int).tolist() if (ky == lines).all() else None


def write_table(path: Path, tables: Sequence[tuple[Part, list[dict[str, Any]]]]) -> None:
    names = dict.fromkeys(name for part, rows in tables for name in (*part, *rows[0]))
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, [*names, "format_version"], lineterminator="\n")
        writer.writeheader()
        for part, rows in tables:
            writer.writerows({**part, **row, "format_version": FORMAT_VERSION} for row in rows)
