"""Outputs that appear whole or not at all, and never take the place of an input."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

PathLike = str | os.PathLike[str]


def check_outputs(*paths: PathLike, force: bool = False, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse outputs that could not be written. Call it before long work, so that the work is not lost."""
    sources = [source for source in inputs if os.path.exists(source)]
    seen = set()
    for path in map(Path, paths):
        if os.path.realpath(path) in seen:
            raise InputError(f"two outputs would both be written to {path}")
        seen.add(os.path.realpath(path))
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        if path.exists():
            if any(path.samefile(source) for source in sources):
                raise InputError(f"{path} is an input, and inputs are never overwritten; choose another output")
            if not path.is_file():
                raise InputError(f"cannot write {path}: it is {'a folder' if path.is_dir() else 'no ordinary file'}")
            if not force:
                raise InputError(f"{path} exists; choose another output, or replace it with --force")
        if not os.access(path.parent, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {path}: the folder {path.parent} is read-only")


@contextmanager
def atomic_outputs(*paths: PathLike, force: bool = False, inputs: Iterable[PathLike] = ()) -> Iterator[list[Path]]:
    """Give a draft path, with the same file name, for each of `paths`, and move the drafts into place on success.

    The drafts are moved in order, so the presence of the last file shows that all are complete.
    """
    inputs = list(inputs)
    check_outputs(*paths, force=force, inputs=inputs)
    targets = [Path(path) for path in paths]
    folders: dict[Path, Path] = {}
    try:
        for parent in {target.parent for target in targets}:
            folders[parent] = Path(tempfile.mkdtemp(prefix=".mri-permlrcs-", suffix=".partial", dir=parent))
        drafts = [folders[target.parent] / target.name for target in targets]
        yield drafts
        check_outputs(*paths, force=force, inputs=inputs)  # another program may have been quicker
        for draft, target in zip(drafts, targets, strict=True):
            if target.exists():
                _flush(draft)
        for draft, target in zip(drafts, targets, strict=True):
            os.replace(draft, target)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(error.errno, f"{os.strerror(error.errno)}; nothing was written", str(targets[0])) from error
        raise
    finally:
        for folder in folders.values():
            shutil.rmtree(folder, ignore_errors=True)


def _flush(path: Path) -> None:
    """Some file systems report a full disk only now, and the file that is about to be replaced must outlive that."""
    with open(path, "r+b") as file:
        os.fsync(file.fileno())
