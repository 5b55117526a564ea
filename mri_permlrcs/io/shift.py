"""Move a scan's field of view, by a linear phase on its samples."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..scan import Scan
from .notes import Notes
from .options import ReadOptions
from .spaces import centre_voxel


def _header_offset(scan: Scan) -> np.ndarray | None:
    """How far the stated position lies from the isocentre, in mm along the image's (x, y[, z])."""
    affine = scan.geometry.affine
    if affine is None:
        return None
    position = affine[:3] @ np.append(centre_voxel(scan.geometry.matrix or scan.img_shape), 1)
    return (position @ affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))[: len(scan.img_shape)]


def shift_field_of_view(scan: Scan, options: ReadOptions, notes: Notes) -> Scan:
    """What lay `fov_shift` from the middle of the image comes to lie in the middle."""
    geometry, ndim = scan.geometry, len(scan.img_shape)
    if geometry.voxel_size is None:
        raise InputError("--fov-shift is in mm, and the file does not state its field of view: add --fov")
    if options.shifts_to_header:
        if (shift := _header_offset(scan)) is None:
            raise InputError("the file states no position that can be trusted; give --fov-shift X Y in mm")
    else:
        shift = np.append(np.asarray(options.fov_shift, float), np.zeros(2))
        if shift[ndim:].any():
            raise InputError("--fov-shift cannot move a 2D scan out of its plane; give only X and Y")
    voxels = shift[:ndim] / geometry.voxel_size[:ndim]
    if geometry.affine is not None and not options.shifts_to_header:  # the anatomy keeps its place in the world
        affine = geometry.affine.copy()
        affine[:3, 3] += affine[:3, :ndim] @ voxels
        geometry = replace(geometry, affine=affine)
    notes.facts.append(f"The field of view was moved by {_describe(shift[:ndim])}.")
    reference = scan.reference and scan.reference.replace(ksp=_shifted(scan.reference, voxels[::-1] / scan.img_shape))
    return scan.replace(ksp=_shifted(scan, voxels[::-1] / scan.img_shape), geometry=geometry, reference=reference)


def note_position(scan: Scan, notes: Notes) -> None:
    """A scanner moves lines to the slice's position, but spirals and spokes only if their sequence does."""
    offset, size = _header_offset(scan), scan.geometry.voxel_size
    if offset is not None and size is not None and (np.abs(offset) > size[: len(offset)]).any():
        notes.facts.append(
            f"The header puts the image off centre by {_describe(offset)}. If the object is not in the middle, "
            "the samples were not shifted there: add --fov-shift header."
        )


def _describe(offset: np.ndarray) -> str:
    return ", ".join(f"{round(length, 1) + 0:g} mm in {axis}" for length, axis in zip(offset, "xyz", strict=False))


def _shifted(scan: Scan, fields: np.ndarray) -> np.ndarray:
    return scan.ksp * np.exp(2j * np.pi * (scan.coord @ fields)).astype(np.complex64)[:, None]
