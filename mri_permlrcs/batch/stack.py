"""Join the NIfTI files of single slices into one (x, y, z, t)."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..io.atomic import atomic_outputs
from ..io.formats.nifti import read_series, write_images
from ..io.save import result_files, write_json
from ..scan import Geometry
from .tasks import Outcome

TOLERANCE = 0.05  # mm


def stack_slices(path: Path, slices: Mapping[int, Path], *, force: bool, notes: Mapping[str, Any]) -> Outcome:
    """Slices are sorted by position. One affine can describe them only if they are parallel and evenly spaced."""
    series, geometries = zip(*(read_series(file) for file in slices.values()), strict=True)
    placed = _place(list(geometries))
    if len(slices) < 2 or series[0].ndim != 3 or len({images.shape for images in series}) > 1 or placed is None:
        return Outcome("", "note", [f"The slices form no even stack, so they stay apart and {path} was not written."])
    order, geometry = placed
    files = list(slices.values())
    sidecars = [_sidecar(files[index]) for index in order]
    with atomic_outputs(*result_files(path), force=force) as (image, sidecar):
        img = np.stack([series[index] for index in order], axis=1)
        write_images(image, img, geometry, complex_values=np.iscomplexobj(img))
        write_json(sidecar, {**notes, "shape": img.shape, "slices": sidecars})
    return Outcome("", "note", [f"Wrote all {len(slices)} slices to {path}."])


def holds_slices(path: Path, slices: Mapping[int, Path]) -> bool:
    """Whether the stack was joined from these slices as they are now."""
    joined = _sidecar(path).get("slices", ())
    return all(_sidecar(file) in joined for file in slices.values())


def _sidecar(path: Path) -> dict[str, Any]:
    return dict(json.loads(result_files(path)[-1].read_bytes()))


def _place(geometries: list[Geometry]) -> tuple[list[int], Geometry] | None:
    """The slices' order along z and the stack's geometry. Without distinct positions, the slice counter orders them."""
    first, count = geometries[0], len(geometries)
    affines = np.array([geometry.affine for geometry in geometries if geometry.affine is not None])
    if len(affines) < count or np.ptp(affines, axis=0).max() < 1e-6:
        return list(range(count)), replace(first, affine=None)
    normal = affines[0, :3, 2] / np.linalg.norm(affines[0, :3, 2])
    order = np.argsort(affines[:, :3, 3] @ normal)
    corners = affines[order, :3, 3]
    step = (corners[-1] - corners[0]) @ normal / (count - 1) * normal
    even = np.allclose(corners, corners[0] + np.outer(range(count), step), rtol=0, atol=TOLERANCE)
    if not even or np.linalg.norm(step) < TOLERANCE or np.ptp(affines[:, :3, :2], axis=0).max() > 1e-3:
        return None
    affine = affines[order[0]]
    affine[:3, 2] = step
    return order.tolist(), replace(first, affine=affine)
