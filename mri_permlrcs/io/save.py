"""Write a result or a scan in the format that the suffix names."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..keywords import keyword_errors
from ..scan import Scan
from ..version import __version__
from .atomic import PathLike, atomic_outputs
from .formats import bart, npz
from .options import Part

if TYPE_CHECKING:
    import numpy as np

    from ..recon.result import Result

SIDECAR_VERSION = 3
NIFTI_SUFFIXES = (".nii.gz", ".nii")
RESULT_SUFFIXES = (*NIFTI_SUFFIXES, ".npz", ".cfl", ".mat")
ISMRMRD_SUFFIXES = (".h5", ".mrd", ".hdf5")
SCAN_SUFFIXES = (".npz", *ISMRMRD_SUFFIXES, ".cfl", ".mat")


def save(path: PathLike, item: "Result | Scan", *, force: bool = False, complex_values: bool = False) -> list[Path]:
    """Write a result (.nii, .nii.gz, .npz, .cfl, .mat) with its JSON sidecar, or a scan (.npz, .h5, .cfl, .mat).

    NIfTI holds magnitudes unless `complex_values`; the other formats are always complex. The files appear together
    or not at all, replace others only with `force`, and are returned.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"save takes the path first and then what to save, not {type(path).__name__} first")
    with keyword_errors():
        if not isinstance(item, Scan):
            if not hasattr(item, "finding"):
                raise InputError(f"only a result or a Scan can be saved, not {type(item).__name__}")
            return save_result(path, item, force=force, complex_values=complex_values)
        files = scan_files(path, item)
        with atomic_outputs(*files, force=force) as drafts:
            write_scan(drafts[0], item)
    return files


def split_suffix(path: PathLike) -> tuple[str, str]:
    """A file's name as stem and suffix in lower case, with .nii.gz as one suffix."""
    name = Path(path).name
    suffix = ".nii.gz" if name.lower().endswith(".nii.gz") else Path(name).suffix.lower()
    return name[: len(name) - len(suffix)], suffix


def part_path(path: Path, part: Part) -> Path:
    """out.nii.gz as out_slice03.nii.gz."""
    stem = split_suffix(path)[0]
    suffix = path.name.removeprefix(stem)  # in the user's case
    return path.with_name("".join([stem, *(f"_{name}{number:02}" for name, number in part.items()), suffix]))


def _known_suffix(path: PathLike, known: tuple[str, ...], what: str) -> str:
    suffix = split_suffix(path)[1]
    if suffix not in known:
        raise InputError(f"cannot tell the format of the {what} {path}: end its name in one of {', '.join(known)}")
    return suffix


def scan_suffix(path: PathLike) -> str:
    return _known_suffix(path, SCAN_SUFFIXES, "scan")


def with_headers(*paths: Path) -> list[Path]:
    return [*paths, *(bart.sibling(path, ".hdr") for path in paths if path.suffix.lower() == ".cfl")]


def scan_files(path: PathLike, scan: Scan) -> list[Path]:
    """The files that `write_scan` makes, `path` first."""
    path = Path(path)
    return with_headers(path, *bart.companions(path, scan).values()) if scan_suffix(path) == ".cfl" else [path]


def write_scan(path: Path, scan: Scan, headers: "np.ndarray | None" = None) -> None:
    """ISMRMRD keeps some of the `headers` that the readouts had in their own file."""
    suffix = scan_suffix(path)
    if suffix == ".cfl":
        bart.write_scan(path, scan)
    elif suffix in ISMRMRD_SUFFIXES:
        with warnings.catch_warnings():  # importing ismrmrd switches on every warning in the process
            from .formats import mrd_writer

        mrd_writer.write_scan(path, scan, headers)
    else:
        _write_arrays(path, npz.scan_arrays(scan))


def result_files(path: PathLike) -> list[Path]:
    """The files of a result: `path` first, the sidecar last. Only NIfTI's sidecar drops the suffix, as in BIDS."""
    path = Path(path)
    nifti = _known_suffix(path, RESULT_SUFFIXES, "output") in NIFTI_SUFFIXES
    return [*with_headers(path), path.with_name(f"{split_suffix(path)[0] if nifti else path.name}.json")]


def save_result(
    path: PathLike,
    result: "Result",
    *,
    force: bool = False,
    complex_values: bool = False,
    inputs: Iterable[PathLike] = (),
    notes: Mapping[str, Any] | None = None,
) -> list[Path]:
    """`notes` are further entries for the sidecar."""
    files = result_files(path)
    with atomic_outputs(*files, force=force, inputs=inputs) as (image, *_, sidecar):
        if split_suffix(image)[1] in NIFTI_SUFFIXES:
            from .formats import nifti

            nifti.write_images(image, result.img, result.geometry, complex_values=complex_values)
        elif image.suffix.lower() == ".cfl":
            bart.write_images(image, result.img)
        else:
            finding = result.finding
            order = {name: getattr(finding, name) for name in ("perm", "reversed", "offset", "confidence", "undecided")}
            geometry = {name: getattr(result.geometry, name) for name in ("voxel_size", "frame_time", "affine")}
            _write_arrays(image, {"img": result.img, **order, **{k: v for k, v in geometry.items() if v is not None}})
        write_json(sidecar, {**_description(result), **(notes or {})})
    return files


def write_json(path: Path, entries: Mapping[str, Any]) -> None:
    """One entry a line, so that a long permutation does not bury the rest."""
    entries = {"format_version": SIDECAR_VERSION, "version": __version__, **entries}
    lines = [
        f"  {json.dumps(name)}: {json.dumps(value, default=lambda array: array.tolist())}"
        for name, value in entries.items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _description(result: "Result") -> dict[str, Any]:
    """No text from the scan's file goes in, and no path either: file names often hold a patient's."""
    order = {name: value for name, value in result.finding.to_dict().items() if name != "format_version"}
    return {
        "shape": result.img.shape,
        "voxel_size_mm": result.geometry.voxel_size,
        "frame_time_s": result.geometry.frame_time,
        "settings": result.settings,
        "rank": result.rank,
        "map_sets": result.map_sets,
        "corrected": result.corrected,
        "warnings": result.warnings,
        "seconds": {stage: round(seconds, 3) for stage, seconds in result.seconds.items()},
        **order,
    }


def _write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    if path.suffix.lower() == ".mat":
        from .formats import matlab

        matlab.write_arrays(path, arrays)
    else:
        npz.write_arrays(path, arrays)
