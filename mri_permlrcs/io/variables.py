"""Which array of a file is the k-space, and what its axes are."""

from dataclasses import dataclass

from ..errors import InputError
from .axes import NAMES, OWN_AXES, fits, parse_axes
from .complex_parts import PairedFile, find_pairs
from .containers import choose_array, outermost, split_variable, tables
from .datasets import ArraySet, find_array_set
from .formats.bart import BartFile
from .source import ArrayFile, ReadOptions, plain, real_only


@dataclass(frozen=True)
class Kspace:
    file: ArrayFile
    name: str
    axes: list[str]
    own_layout: bool = False  # then the file's other arrays mean what they do in ours
    data_set: ArraySet | None = None

    @property
    def label(self) -> str:
        return _label(self.file, self.name)


def find_kspace(file: ArrayFile, options: ReadOptions) -> Kspace:
    names = None if options.axes is None else parse_axes(options.axes)
    if names is None and not {"ksp", "coord"} & set(file.shapes) and (found := find_array_set(file, options.variable)):
        return Kspace(file, found[1], parse_axes(found[0].axes), data_set=found[0])
    file, name = _choose(file, options, names)
    shape, label = file.shapes[name], _label(file, name)
    if 0 in shape:
        raise InputError(f"{label} is empty: its shape is {shape}")
    if name in file.complex and "complex" in (names or ()):
        raise InputError(f"{label} is complex already, so none of its axes can be named complex")
    if name not in file.complex and "complex" not in (names or ()):
        raise real_only(label, _joining_advice(file, name, names))
    if names is None and isinstance(file, BartFile):
        return Kspace(file, name, file.axes())
    if names is None:
        _check_own_layout(file, name, options)
    return Kspace(file, name, names or OWN_AXES, own_layout=names is None)


def _label(file: ArrayFile, name: str) -> str:
    return str(file.path) if name == "array" else f"{plain(name)} in {file.path}"


def _choose(file: ArrayFile, options: ReadOptions, names: list[str] | None) -> tuple[ArrayFile, str]:
    variable = options.variable
    if isinstance(file, BartFile) or file.suffix == ".npy":
        return file, choose_array(file, variable, ["array"], "--variable")
    if variable is not None and variable.count(",") == 1 and variable not in file.shapes:
        real, imag = (choose_array(file, part.strip(), [], "--variable") for part in variable.split(","))
        return PairedFile(file, [(real, imag)]), f"{real},{imag}"
    if variable is not None:
        return file, choose_array(file, variable, [], "--variable")
    if "ksp" in file.shapes:
        return file, "ksp"
    if {"img", "perm"} <= set(file.shapes):
        raise InputError(f"{file.path} holds img and perm but no ksp: it is a result, not a scan")
    if pairs := find_pairs(file):
        file = PairedFile(file, pairs)
    elif names is None and {"coord", "img_shape"} <= set(file.shapes):
        raise InputError(f"{file.path} holds no ksp; a scan needs ksp, coord and img_shape")
    others = [split_variable(name) for name in (options.traj, options.maps) if name is not None]
    taken = {"coord", *(variable for path, variable in others if path.resolve() == file.path.resolve())}
    candidates = [name for name in tables(file) if name not in taken]
    candidates = [name for name in candidates if names and fits(names, file.shapes[name])] or candidates
    candidates = [name for name in candidates if (name in file.complex) != ("complex" in (names or ()))] or candidates
    return file, choose_array(file, None, outermost(file, candidates), "--variable")


def _joining_advice(file: ArrayFile, name: str, names: list[str] | None) -> str:
    long_axes = [size for size in file.shapes[name] if size > 1]
    if 2 in long_axes:
        place, example = long_axes.index(2), ""
        if names is not None and len(names) == len(long_axes) - 1:
            example = f": --axes {','.join([*names[:place], 'complex', *names[place:]])}"
        return f". If an axis of length 2 holds the real and imaginary parts, name it complex in --axes{example}"
    if any(other != name and shape == file.shapes[name] for other, shape in file.shapes.items()):
        return ". If two arrays hold the real and imaginary parts, give --variable REAL,IMAG"
    return ""


def _check_own_layout(file: ArrayFile, name: str, options: ReadOptions) -> None:
    shape, label = file.shapes[name], _label(file, name)
    has_coord = options.traj is None and "coord" in file.shapes
    is_grid = options.traj is None and not has_coord
    if is_grid and "img_shape" in file.shapes:
        raise InputError(f"{file.path} holds no coord; a scan needs ksp, coord and img_shape")
    if is_grid or (len(shape) != len(OWN_AXES) and not has_coord):
        example = ["readout", "ky", *["kz", "coil"][max(5 - sum(size > 1 for size in shape), 0) :], "frame"]
        raise InputError(
            f"{label} has shape {shape} and does not say what its axes are. If it is k-space, name them "
            f"from {', '.join(NAMES)}, as in --axes {','.join(example)}"
        )
    if len(shape) != len(OWN_AXES):
        raise InputError(f"{label} must have shape (frames, coils, readouts, samples), not {shape}; or give --axes")
