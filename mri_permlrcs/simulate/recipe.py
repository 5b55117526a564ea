"""Recipes: TOML files that hold the arguments of `simulate_scan`."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError
from .choices import PHANTOM_NAMES

FORMAT_VERSION = 3
MAX_BYTES = 2**16
SERIES_SUFFIXES = (".nii", ".nii.gz", ".npy")

_VERSION_1_KEYS: dict[str, type] = {
    **dict.fromkeys(("series", "sampling", "unit", "order", "reverse", "fault"), str),
    **dict.fromkeys(("frames", "rank", "readouts", "coils", "block_size", "offset", "seed"), int),
    **dict.fromkeys(("snr", "share", "fault_size"), float),
    "shape": list,
    "per_frame": bool,
}
_VERSION_2_KEYS: dict[str, type] = {
    **_VERSION_1_KEYS,
    **dict.fromkeys(("fine_grid", "oversampling", "acceleration", "calibration_lines", "reference_lines"), int),
    **dict.fromkeys(("rough_phase", "flow_phase", "breathing_phase", "fat_phase"), float),
    **dict.fromkeys(("echo_spacing", "inversion_spacing", "texture", "series_snr"), float),
    **dict.fromkeys(("phase_fov", "partial_echo", "noise_correlation", "noise_spread"), float),
    "coil_array": str,
    "time_interleaved": bool,
}
KEY_TYPES: dict[str, type] = {
    **_VERSION_2_KEYS,
    **dict.fromkeys(("skipped_steps", "lost_readouts", "extra_readouts", "shots", "spikes", "noise_readouts"), int),
    **dict.fromkeys(("angle_step", "ghost_shift", "ghost_phase", "readout_phase", "eddy_phase"), float),
    "angle_rule": str,
    "delay": list,
}
_KEYS_BY_VERSION = {1: _VERSION_1_KEYS, 2: _VERSION_2_KEYS, 3: KEY_TYPES}
_TYPE_NAMES = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}
_LIST_NAMES = {"shape": "[y, x]", "delay": "[x, y] or [x, y, cross]"}


def read_recipe(path: Path) -> dict[str, Any]:
    """The recipe's settings. A `series` that is a file is looked for from the recipe's folder."""
    table = _read_toml(path)
    version = table.pop("format_version", FORMAT_VERSION)
    if type(version) is not int:
        raise InputError(f"{path}: format_version must be {_TYPE_NAMES[int]}, not {version!r}")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(f"{path} has format version {version!r}, and this release reads 1 to {FORMAT_VERSION}")
    settings: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in KEY_TYPES:
            raise InputError(f"{path}: unknown key {key!r}; the keys are {', '.join(sorted(KEY_TYPES))}")
        if version < (first := min(number for number, keys in _KEYS_BY_VERSION.items() if name in keys)):
            raise InputError(f"{path}: {key} needs format_version = {first}")
        if name in settings:
            raise InputError(f"{path}: {name} is given twice")
        wanted = KEY_TYPES[name]
        if type(value) is not wanted and (wanted, type(value)) != (float, int):
            raise InputError(f"{path}: {key} must be {_LIST_NAMES.get(name) or _TYPE_NAMES[wanted]}, not {value!r}")
        settings[name] = value
    series = settings.setdefault("series", PHANTOM_NAMES[0])
    if series.lower().endswith(SERIES_SUFFIXES):
        settings["series"] = str(path.parent / series)
    elif series not in PHANTOM_NAMES:
        raise InputError(f"{path}: series must be {', '.join(PHANTOM_NAMES)}, or a NIfTI or .npy file, not {series!r}")
    return settings


def _read_toml(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES} bytes, the limit for a recipe")
    # TOML is UTF-8, but Windows editors add a byte-order mark or save UTF-16.
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        table = tomllib.loads(data.decode(encoding))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text (byte {error.start}); save it as UTF-8") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    if not table:
        raise InputError(f"{path} holds no settings")
    return table
