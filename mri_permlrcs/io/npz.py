"""NumPy's .npz."""

import numpy as np
from numpy.typing import ArrayLike

from ..mri.scan import Scan
from .atomic import PathLike
from .source import FORMAT_VERSION


def write_arrays(path: PathLike, arrays: dict) -> None:
    with open(path, "wb") as file:
        np.savez(file, **arrays, format_version=FORMAT_VERSION)


def write_scan(path: PathLike, scan: Scan, **extra: ArrayLike) -> None:
    arrays = {"ksp": scan.ksp, "coord": scan.coord, "img_shape": scan.img_shape, "present": scan.present}
    arrays |= {"mps": scan.mps, "noise": scan.noise, **vars(scan.geometry), **extra}
    write_arrays(path, {name: value for name, value in arrays.items() if value is not None})
