"""Write a result or a scan."""

from pathlib import Path
from typing import Any

from ..mri.scan import Scan
from . import npz
from .atomic import PathLike, atomic_outputs


def save(path: PathLike, item: Any, *, force: bool = False, complex_values: bool = False) -> list[Path]:
    with atomic_outputs(path, force=force) as (draft,):
        if isinstance(item, Scan):
            npz.write_scan(draft, item)
        elif draft.suffix == ".npz":
            npz.write_arrays(draft, {"img": item.img, "perm": item.perm, "reversed": item.reversed})
        else:
            from .nifti import write_images

            write_images(draft, item.img, item.geometry, complex_values=complex_values)
    return [Path(path)]
