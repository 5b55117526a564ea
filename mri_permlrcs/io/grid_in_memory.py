"""A scan from a zero-filled array that is in memory already."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..keywords import keyword_errors
from ..scan import Geometry, Scan, finite_array
from .arrays import ArraySource
from .load import for_python
from .source import ArrayFile, Index, ReadOptions, describe_part

_USUAL_AXES = {4: "frame,coil,ky,readout", 5: "frame,coil,kz,ky,readout"}


class _HeldArray(ArrayFile):
    suffix = ".npy"

    def __init__(self, array: np.ndarray) -> None:
        super().__init__(Path("kspace"), {"array": array.shape})  # messages name the argument
        self._array = array
        self.complex.update(["array"] * np.iscomplexobj(array))

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        return np.array(self._array[index])

    def edited_copy(self, target: Path, name: str) -> AbstractContextManager[np.ndarray]:
        raise InputError("an array in memory has no file to copy")


def scan_from_grid(
    kspace: ArrayLike,
    axes: str | Sequence[str] | None = None,
    *,
    mps: np.ndarray | None = None,
    noise: np.ndarray | None = None,
    geometry: Geometry | None = None,
) -> Scan:
    """Make a `Scan` from Cartesian k-space that holds zeros wherever nothing was measured.

    Args:
        kspace: complex, with k = 0 at index n // 2 of each axis, as after `fftshift`.
        axes: the names of its axes in order, as in `load`. The default is "frame,coil,ky,readout", or
            "frame,coil,kz,ky,readout" for an array with five axes.
        mps, noise, geometry: as in `Scan`.
    """
    array = finite_array("kspace", kspace, np.complex64)
    array = array if np.iscomplexobj(kspace) else array.real
    if axes is None and array.ndim not in _USUAL_AXES:
        raise InputError(f'kspace has shape {array.shape}; name its axes, as in axes="coil,ky,readout"')
    with keyword_errors():
        source = ArraySource(_HeldArray(array), ReadOptions(axes=_USUAL_AXES[array.ndim] if axes is None else axes))
        if len(source.parts) > 1:
            raise InputError(
                f"kspace holds {len(source.parts)} scans; pass one, such as {describe_part(source.parts[0])}"
            )
        scan = source.read(source.parts[0])
    return for_python(scan.replace(mps=mps, noise=noise, geometry=geometry or scan.geometry))
