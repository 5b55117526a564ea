"""Open a scan file of any format."""

from typing import Any

import numpy as np

from ..mri.scan import Scan
from .atomic import PathLike


def load(path: PathLike, **options: Any) -> Scan:
    with np.load(path) as file:
        return Scan(file["ksp"], file["coord"], file["img_shape"], mps=file.get("mps"), present=file.get("present"))
