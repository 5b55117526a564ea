"""What a file of arrays, or the user, says about the size and place of its images."""

from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..errors import InputError
from ..scan import Geometry, checked_img_shape, finite_array
from .formats.mrd_header import MAX_HEADER_BYTES, MrdHeader
from .notes import Notes
from .source import ArrayFile, ReadOptions
from .spaces import with_voxel_size
from .variables import Kspace


def stored_numbers(file: ArrayFile, name: str, count: int | None = None) -> np.ndarray | None:
    if name not in file.shapes:
        return None
    numbers = finite_array(name, file.read(name), np.float64).ravel()
    if count not in (None, numbers.size) or (name != "affine" and (numbers <= 0).any()):
        raise InputError(
            f"{name} in {file.path} must be {count or 'a list of'} positive numbers, not {numbers[:6].tolist()}"
        )
    return numbers


def array_geometry(kspace: Kspace, img_shape: tuple[int, ...], options: ReadOptions, notes: Notes) -> Geometry:
    geometry = Geometry()
    if kspace.data_set is not None and kspace.data_set.header is not None:
        geometry = _from_header(kspace.file, kspace.data_set.header, img_shape, notes)
    elif "format_version" in kspace.file.shapes:
        geometry = _stored(kspace.file, img_shape)
    if options.sets_frames:
        geometry = replace(geometry, frame_time=None)
    return geometry if options.fov is None else _with_fov(geometry, img_shape, options)


def field_of_view(geometry: Geometry, img_shape: tuple[int, ...]) -> np.ndarray:
    """Along the axes of `img_shape`, in mm; 0 if it is not known."""
    return np.multiply((geometry.voxel_size or (0, 0, 0))[: len(img_shape)][::-1], img_shape)


def _stored(file: ArrayFile, img_shape: tuple[int, ...]) -> Geometry:
    fields: dict[str, Any] = {}
    if (size := stored_numbers(file, "voxel_size", 3)) is not None:
        fields["voxel_size"] = tuple(size.tolist())
    if (time := stored_numbers(file, "frame_time", 1)) is not None:
        fields["frame_time"] = time.item()
    if (affine := stored_numbers(file, "affine", 16)) is not None:
        fields["affine"] = affine = affine.reshape(4, 4)
        if not np.linalg.det(affine[:3, :3]):
            raise InputError(f"the affine in {file.path} is singular")
    if (matrix := stored_numbers(file, "matrix", len(img_shape))) is not None:
        fields["matrix"] = checked_img_shape(np.minimum(matrix, img_shape))
    return Geometry(**fields)


def _from_header(file: ArrayFile, name: str, img_shape: tuple[int, ...], notes: Notes) -> Geometry:
    """The array spans encodedSpace's field of view, and its middle is cropped to reconSpace's matrix."""
    try:
        encoding = MrdHeader(file.path, file.read_text(name, MAX_HEADER_BYTES)).encodings()[0]
    except (InputError, ElementTree.ParseError, IndexError):
        notes.facts.append(f"{name} states no encoding that can be read, so the images are not cropped.")
        return Geometry()
    (y, x), matrix = np.divide(encoding.encoded_fov[1:], img_shape).tolist(), np.minimum(encoding.recon[1:], img_shape)
    voxel_size = (x, y, encoding.recon_fov[0] or 1.0) if x and y else None
    return Geometry(voxel_size=voxel_size, matrix=checked_img_shape(matrix))


def _with_fov(geometry: Geometry, img_shape: tuple[int, ...], options: ReadOptions) -> Geometry:
    """The user's field of view is that of the images, once they are cropped."""
    shape = geometry.matrix or img_shape
    sizes = np.array((1, *shape)[-3:])
    fov = options.field_of_view(sizes * (geometry.voxel_size or (0, 0, 0))[::-1])
    if not fov[0] and len(shape) == 3:
        raise InputError("--fov needs three lengths for a volume, as X Y Z")
    return with_voxel_size(geometry, shape, (np.where(fov > 0, fov, 1) / sizes)[::-1].tolist())
