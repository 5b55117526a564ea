"""Read a result, or a simulation's truth, back from its files."""

import json
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..recon.result import Result, finding_warnings, in_python
from ..repair.finding import Fault, Finding
from ..scan import Geometry, finite_array
from .atomic import PathLike
from .containers import open_arrays
from .formats.bart import TIME
from .save import NIFTI_SUFFIXES, RESULT_SUFFIXES, SIDECAR_VERSION, result_files, split_suffix
from .source import parsing

_FINDING_ARRAYS = {"perm": np.int64, "reversed": bool, "confidence": float, "undecided": bool}
_FIRST_CORRECTING_VERSION = 3


class _ReportedFinding(Finding):
    """From an older sidecar, whose values give the size of each fault but not all that it takes to undo it."""

    @property
    def correctable(self) -> bool:
        return False


def load_result(path: PathLike) -> Result:
    """Read a result that `save` or the command `recon` wrote, with the JSON sidecar that lies beside it.

    The files do not hold the coil maps, the history or the misfit of each readout. A NIfTI file holds only
    magnitudes, unless it was written with complex values.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_result takes the path of a result, not {type(path).__name__}")
    return in_python(read_result(path))


def read_result(path: PathLike) -> Result:
    sidecar = result_files(path)[-1]
    arrays = read_images(path)
    if not sidecar.is_file():
        raise InputError(f"there is no sidecar {sidecar}, which holds the order and the settings of {path}")
    with parsing(sidecar, "JSON"):
        entries = json.loads(sidecar.read_bytes())
        if entries["format_version"] > SIDECAR_VERSION:
            raise InputError(f"{sidecar} has format version {entries['format_version']}: update mri-permlrcs")
        if "slices" in entries:
            raise InputError(f"{path} is a stack of slices, each with an order of its own; load the file of one slice")
        shape, finding = tuple(entries["shape"]), _finding(entries)
        if "img" not in arrays or np.squeeze(arrays["img"]).shape != tuple(n for n in shape if n != 1):
            raise InputError(f"{path} does not hold the images of shape {shape} that {sidecar} describes")
        voxel_size, corrected = entries["voxel_size_mm"], bool(entries.get("corrected", False))
        of_finding = finding_warnings(finding, corrected=corrected)
        return Result(
            img=finite_array(str(path), arrays["img"], np.complex64).reshape(shape),
            finding=finding,
            mps=None,
            rank=entries["rank"],
            history={},
            seconds=entries["seconds"],
            settings=entries["settings"],
            geometry=Geometry(voxel_size and tuple(voxel_size), entries["frame_time_s"], arrays.get("affine")),
            map_sets=entries.get("map_sets", 1),
            cautions=tuple(warning for warning in entries.get("warnings", ()) if warning not in of_finding),
            corrected=corrected,
        )


def read_scored(path: PathLike) -> "Result | dict[str, Any]":
    """A result if the file has its sidecar, else whatever images and order it holds."""
    sidecar = result_files(path)[-1] if split_suffix(path)[1] in RESULT_SUFFIXES else None
    is_ours = sidecar is not None and sidecar.is_file() and b'"verdict"' in (text := sidecar.read_bytes())
    return load_result(path) if is_ours and b'"slices"' not in text else read_images(path)


def read_images(path: PathLike) -> dict[str, Any]:
    """Whichever of `img`, `perm`, `reversed`, `affine` and `corrections` a file of images holds."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    if split_suffix(path)[1] in NIFTI_SUFFIXES:
        from .formats.nifti import read_series

        img, geometry = read_series(path)
        return {"img": img, "affine": geometry.affine}
    file = open_arrays(path)
    if file.suffix == ".npy":
        return {"img": file.read("array")}
    if file.suffix == ".cfl":
        values = file.read("array")
        values = values.reshape(values.shape + (1,) * (TIME + 1 - values.ndim))
        if max(values.shape[3:TIME] + values.shape[TIME + 1 :]) > 1:
            raise InputError(f"{path} is no series of images, which lies on the dimensions 0, 1, 2 and {TIME}")
        img = values.reshape(*values.shape[:3], -1).T
        return {"img": img[:, 0] if img.shape[1] == 1 else img}
    arrays: dict[str, Any] = {
        name: file.read(name) for name in ("img", "perm", "reversed", "affine") if name in file.shapes
    }
    if not {"img", "perm"} & set(arrays):
        raise InputError(f"{path} holds neither img nor perm, so it is no result and no truth")
    if {"corrections", "format_version"} <= set(file.shapes):
        with parsing(path, "truth"):
            arrays["corrections"] = [Fault(**fault) for fault in json.loads(file.read("corrections").tobytes())]
    return arrays | {name: np.squeeze(arrays[name]) for name in ("perm", "reversed") if name in arrays}


def _finding(entries: dict[str, Any]) -> Finding:
    values = {field.name: entries[field.name] for field in fields(Finding) if field.name in entries}
    values["corrections"] = tuple(Fault(**fault) for fault in entries.get("corrections", ()))
    values |= {name: np.array(values[name], dtype) for name, dtype in _FINDING_ARRAYS.items()}
    return (Finding if entries["format_version"] >= _FIRST_CORRECTING_VERSION else _ReportedFinding)(**values)
