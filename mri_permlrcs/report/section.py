"""What the report says and shows of one scan. A worker makes it, and it is small enough to send back."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ..errors import InputError
from ..recon.app import reconstruct_quietly
from ..recon.result import corrected_kinds
from ..repair.finding import Finding
from ..scan import Scan, by
from .coils import CoilLevels, draw_coils
from .film import Film
from .misfit import draw_misfit
from .order import draw_order

_MOST_VALUES = 12  # of a correction's list; the JSON has them all
_FIGURE_COLOURS = 128


@dataclass(frozen=True, eq=False)
class Section:
    """Only `verdict` and `summary` are set for a scan that failed."""

    verdict: str
    summary: str
    size: str = ""
    cells: dict[str, str] = field(default_factory=dict)  # of its row in the table of all scans, by heading
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    corrections: tuple[tuple[str, str, dict[str, str]], ...] = ()  # kind, sentence and values
    coils: str = ""
    film: Film | None = None
    figures: dict[str, bytes] = field(default_factory=dict)  # PNG files
    fate: str = ""  # of the corrections: "corrected", "uncorrected", or after a mere check "correctable"

    @classmethod
    def of(
        cls,
        scan: Scan,
        finding: Finding,
        img: np.ndarray | None = None,
        cautions: tuple[str, ...] = (),
        corrected: bool | None = None,
    ) -> "Section":
        """Without `img`, the final images, the repaired series is reconstructed quickly.

        `corrected` says whether the command made the corrections. It is None for one that only looks.
        """
        fate = {True: "corrected", False: "uncorrected", None: "correctable"}[corrected] if finding.correctable else ""
        levels = CoilLevels.of(scan)
        figures = {"coils": _png(draw_coils, levels)}
        if finding.verdict != "not checked":
            figures["order"] = _png(draw_order, finding)
        if finding.misfit is not None:
            figures["misfit"] = _png(draw_misfit, finding.misfit)
        geometry, shape = scan.geometry, scan.geometry.matrix or scan.img_shape
        x, y, _ = geometry.voxel_size or (1, 1, 1)
        timed_or_sized = geometry.voxel_size is not None or geometry.frame_time is not None
        try:
            series = dict(before_and_after(scan, finding, img, finding.correctable and corrected is not False))
            film = Film.of(series, geometry.frame_time, x / y if x and y else 1)
        except InputError as error:  # the rest of the report may show why
            film, cautions = None, (*cautions, f"There are no images: {error}.")
        return cls(
            verdict=finding.verdict,
            summary=finding.describe(),
            size=f"{scan.describe()}; images of {by(shape)}" + f", {geometry.describe()}" * timed_or_sized,
            cells=_cells(finding, levels),
            notes=scan.notes,
            warnings=(*scan.warnings, *cautions),
            corrections=tuple(
                (each.kind, each.sentence, {name: _number_text(value) for name, value in each.values.items()})
                for each in finding.corrections
                if each.kind is not None
            ),
            coils=levels.describe(),
            film=film,
            figures=figures,
            fate=fate,
        )


def before_and_after(
    scan: Scan, finding: Finding, img: np.ndarray | None, corrected: bool = False
) -> Iterator[tuple[str, np.ndarray]]:
    """Captions with their series: one if the scan stays as it is stored, else two."""
    changed = corrected or finding.moved.any() or finding.reversed.any()
    after = "Corrected" if corrected else "In the order found" if changed else "As stored"
    if changed or img is None:
        yield "As stored (quick reconstruction)", _quick(scan)
    if img is not None:
        yield f"{after} (result)", img
    elif changed:
        yield f"{after} (quick reconstruction)", _quick(finding.correct(scan) if corrected else finding.restore(scan))


def _quick(scan: Scan) -> np.ndarray:
    return reconstruct_quietly(scan, repair=False, refine=False, show_pbar=False).img


def _cells(finding: Finding, levels: CoilLevels) -> dict[str, str]:
    return {
        "Pattern": finding.pattern or "",
        "Faults": corrected_kinds(finding),
        "Moved": f"{finding.moved.sum()} of {finding.perm.size}",
        "Reversed": str(finding.reversed.sum()),
        "Undecided": str(finding.undecided.sum()),
        "Explained": "" if finding.explained is None else f"{finding.explained:.0%}",
        "Coils": levels.flaws or "good",
    }


def _number_text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name.replace('_', ' ')} {_number_text(each)}" for name, each in value.items())
    if not isinstance(value, list | tuple):
        return f"{value:.6g}" if isinstance(value, float) else "none" if value is None else str(value)
    words = [
        ("({})" if isinstance(each, list | dict) else "{}").format(_number_text(each)) for each in value[:_MOST_VALUES]
    ]
    shown = max(1, sum(count <= _MOST_VALUES for count in accumulate(word.count(",") + 1 for word in words)))
    return ", ".join(words[:shown]) + f", ... ({len(value)} in all)" * (len(value) > shown)


def _png(draw: Callable[[Figure, Any], None], what: object) -> bytes:
    figure = Figure(figsize=(10, 3), layout="constrained")
    draw(figure, what)
    figure.savefig(drawn := io.BytesIO(), format="png", dpi=110)
    with Image.open(drawn) as picture:
        picture.convert("RGB").quantize(_FIGURE_COLOURS, Image.Quantize.MAXCOVERAGE).save(packed := io.BytesIO(), "PNG")
    return packed.getvalue()
