"""What a reconstruction returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..repair.finding import Finding
from ..scan import Geometry


@dataclass(frozen=True, eq=False)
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

    @property
    def warnings(self) -> list[str]:
        """What the user must know before trusting the images."""
        return [*self.finding.warnings, *self.cautions]

    @property
    def perm(self) -> np.ndarray:
        """Stored readout j was really measured at coord[:, perm[j]]."""
        return self.finding.perm

    @property
    def reversed(self) -> np.ndarray:
        """Stored readout j runs backwards."""
        return self.finding.reversed
