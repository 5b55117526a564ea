"""What a reconstruction returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..keywords import as_keywords
from ..repair.finding import Finding
from ..scan import Geometry, by, counted


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The series and the order that it was reconstructed in.

    Attributes:
        img: (frames, *img_shape) complex64, on the scale of the data.
        finding: the order, the verdict on it and the confidence in it.
        mps: (coils, *img_shape) coil sensitivities, given or estimated; None with your own operators.
        rank: the rank of the low-rank stage.
        history: for each iterative stage, the residual norm over the data's norm at every iteration.
        seconds: the wall time of each stage.
        settings: the options that were used, as JSON values.
        map_sets: 2 if parts of the image needed a second set of coil maps, as under fold-over. `mps` is the first.
        cautions: sentences on what limits the images, apart from the order.
        corrected: the images were made with `finding.corrections`, not only in the order found.
    """

    img: np.ndarray
    finding: Finding
    mps: np.ndarray | None
    rank: int
    history: dict[str, list[float]]
    seconds: dict[str, float]
    settings: dict[str, Any]
    geometry: Geometry
    map_sets: int = 1
    cautions: tuple[str, ...] = ()
    corrected: bool = False

    def __repr__(self) -> str:
        lines = [
            f"Result: {counted(len(self.img), 'frame')} of {by(self.img.shape[1:])}, at rank {self.rank}",
            f"order: {self.finding.verdict}; {self.finding.moved.sum()} of {self.perm.size} {self.finding.unit}s moved",
            *[f"corrected: {corrected_kinds(self.finding)}"] * self.corrected,
            f"geometry: {self.geometry.describe()}",
        ]
        return "\n  ".join(lines + [f"{counted(len(self.warnings), 'warning')}: read .warnings"] * bool(self.warnings))

    @property
    def warnings(self) -> list[str]:
        """What the user must know before trusting the images."""
        return [*finding_warnings(self.finding, corrected=self.corrected), *self.cautions]

    @property
    def perm(self) -> np.ndarray:
        """Stored readout j was really measured at coord[:, perm[j]]."""
        return self.finding.perm

    @property
    def reversed(self) -> np.ndarray:
        """Stored readout j runs backwards."""
        return self.finding.reversed


def finding_warnings(finding: Finding, *, corrected: bool) -> list[str]:
    return finding.warnings_when_corrected if corrected else finding.warnings


def corrected_kinds(finding: Finding) -> str:
    """The names of the faults that `finding.correct` undoes."""
    return ", ".join(dict.fromkeys(each.kind for each in finding.corrections if each.kind and each.values))


def with_keywords(finding: Finding) -> Finding:
    """The finding with Python's keywords in place of the flags that its sentences suggest."""
    corrections = tuple(replace(each, sentence=as_keywords(each.sentence)) for each in finding.corrections)
    return replace(finding, reason=as_keywords(finding.reason), corrections=corrections)


def in_python(result: Result) -> Result:
    return replace(result, finding=with_keywords(result.finding), cautions=tuple(map(as_keywords, result.cautions)))
