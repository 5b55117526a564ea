"""NIfTI image series: (x, y, z, t) on disk, (frames, [z,] y, x) in memory."""

import math
from pathlib import Path

import nibabel
import numpy as np

from ...errors import InputError
from ...scan import Geometry
from ...version import __version__
from ..atomic import PathLike
from ..source import FORMAT_VERSION, MAX_DEFLATE_RATIO, check_size, parsing

MILLIMETRES = {"meter": 1000.0, "mm": 1.0, "micron": 1e-3}
SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
MAX_SIDE = 32767  # of NIfTI-1


def write_images(
    path: PathLike, img: np.ndarray, geometry: Geometry | None = None, *, complex_values: bool = False
) -> None:
    """Write the series, as magnitudes by default. Sizes that the geometry lacks are written as 1 mm and 1 s."""
    geometry = geometry or Geometry()
    values = img.astype(np.complex64, copy=False) if complex_values else np.abs(img).astype(np.float32, copy=False)
    volume = (values[:, None] if values.ndim == 3 else values).T
    affine = geometry.affine
    if affine is None:
        affine = np.diag([*(geometry.voxel_size or (1.0, 1.0, 1.0)), 1.0])
        affine[:3, 3] = -affine[:3, :3] @ (np.array(volume.shape[:3]) // 2)
    image = (nibabel.Nifti1Image if max(volume.shape) <= MAX_SIDE else nibabel.Nifti2Image)(volume, affine)
    code = "aligned" if geometry.affine is None else "scanner"
    image.set_qform(affine, code)
    image.set_sform(affine, code)
    header = image.header
    header.set_zooms((*np.linalg.norm(affine[:3, :3], axis=0), geometry.frame_time or 1.0))
    header.set_xyzt_units("mm", "sec")
    header["descrip"] = f"mri-permlrcs {__version__}, format {FORMAT_VERSION}"
    image.to_filename(path)


def read_series(path: PathLike) -> tuple[np.ndarray, Geometry]:
    """The series as (frames, y, x), or (frames, z, y, x) if it has several slices, and its geometry."""
    path = Path(path)
    with parsing(path, "NIfTI"):
        image = nibabel.load(path)
        if not isinstance(image, nibabel.Nifti1Image):
            raise InputError(f"{path} is not a NIfTI image")
        shape, header = image.shape, image.header
        check_size(str(path), shape)
        most = path.stat().st_size * (1 if path.suffix == ".nii" else MAX_DEFLATE_RATIO)
        if math.prod(shape) * image.get_data_dtype().itemsize > most:
            raise InputError(f"{path} is truncated: it is too short for its shape {shape}")
        if sum(size > 1 for size in shape[3:]) > 1:
            raise InputError(f"{path} has shape {shape}; a series must be (x, y, z, t)")
        series = np.array(image.dataobj).reshape(*(*shape, 1, 1)[:3], -1).T
        space, time = header.get_xyzt_units()
        x, y, z, step = (float(size) for size in header["pixdim"][1:5])
        scale = MILLIMETRES.get(space)
        placed = scale is not None and header["sform_code"] == 1
        geometry = Geometry(
            voxel_size=(x * scale, y * scale, z * scale) if scale else None,
            frame_time=step * SECONDS[time] if time in SECONDS and step > 0 else None,
            affine=np.diag([scale, scale, scale, 1]) @ image.affine if placed else None,
        )
    return np.ascontiguousarray(series[:, 0] if series.shape[1] == 1 else series), geometry
