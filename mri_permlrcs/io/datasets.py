"""The public data sets that are known by their contents, and what is assumed of each."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .source import ArrayFile

GOLDEN_ANGLE = math.pi * (math.sqrt(5) - 1) / 2
CMRXRECON_COILS = 10
SHORTEST_FRAME = 0.01  # seconds; a shorter TR is that of one line


@dataclass(frozen=True, kw_only=True)
class ArraySet:
    """A data set in files of arrays."""

    name: str
    variable: str  # a regular expression for the name of its k-space
    axes: str
    beside: tuple[str, ...] = ()  # the other variables that it is known by
    fits: Callable[[ArrayFile, str], bool] = lambda file, variable: True
    assumed: str = ""
    traj: str | None = None  # the variable, in cycles per pixel
    image_like: str | None = None  # a variable (x, y, ...) with the image's size
    spoke_step: Callable[[int], float] | None = None  # in radians, from the number of spokes
    off_centre_partitions: bool = False  # the strongest one is kz = 0
    lines_either_way: bool = False  # along readout or ky, as the zeros show
    header: str | None = None  # a variable that holds ISMRMRD's XML header
    usual_readouts: int | None = None


@dataclass(frozen=True)
class MrdContents:
    """What tells one ISMRMRD data set from another."""

    vendor: str
    cartesian: bool
    repetition_time: float  # seconds, or 0
    pilot_tone: bool
    counters: np.ndarray  # of the imaging acquisitions
    trajectory: Callable[[], np.ndarray]  # of the first of them, (components, samples)

    def varies(self, name: str) -> bool:
        return bool(np.ptp(self.counters[name]))


@dataclass(frozen=True, kw_only=True)
class MrdSet:
    """A data set in ISMRMRD."""

    name: str
    fits: Callable[[MrdContents], bool]
    assumed: str
    discards: tuple[int, int] = (0, 0)
    tr_is_frame_time: bool = False
    traj_units: str | None = None
    usual_readouts: int | None = None


def _is_cmrxrecon(file: ArrayFile, variable: str) -> bool:
    """Many files have a `kspace`, so under that name more must agree."""
    usual = file.hierarchical or file.shapes[variable][2] == CMRXRECON_COILS
    return file.suffix == ".mat" and (variable != "kspace" or usual)


def _is_cine_with_frame_tr(mrd: MrdContents) -> bool:
    cine = mrd.cartesian and mrd.varies("phase") and not mrd.varies("repetition")
    return (
        cine and mrd.repetition_time > SHORTEST_FRAME and ("siemens" in mrd.vendor or mrd.pilot_tone or not mrd.vendor)
    )


def _is_usc_speech(mrd: MrdContents) -> bool:
    arms = mrd.counters["kspace_encode_step_1"]
    if mrd.cartesian or mrd.varies("repetition") or mrd.varies("phase") or not 1 < len(set(arms)) < len(arms):
        return False
    points = mrd.trajectory()
    return len(points) == 3 and points[2].min() >= 0 and 0.4 < np.hypot(*points[:2]).max() < 0.51


_CMRXRECON = r"kspace|kspace_full|kspace_sub\d+|kus"
_SINGLE_COIL = r"kspace_single_(full|sub\d+)"
_NO_ORIENTATION = "The file does not say where the first spoke points, so the images may be turned or mirrored"
_OWN_MAPS = "the coil maps are estimated, and not taken from b1"

DATA_SETS: tuple[ArraySet | MrdSet, ...] = (
    MrdSet(
        name="OCMR",
        fits=lambda mrd: mrd.pilot_tone,
        assumed="the pilot tone spoils the first three samples and the last of each line, which were left out",
        discards=(3, 1),
    ),
    MrdSet(
        name="OCMR",
        fits=_is_cine_with_frame_tr,
        assumed="TR is the time between frames, unless the time stamps give it",
        tr_is_frame_time=True,
    ),
    MrdSet(
        name="USC speech",
        fits=_is_usc_speech,
        assumed="the trajectory is in cycles per pixel",
        traj_units="normalized",
        usual_readouts=2,
    ),
    ArraySet(name="CMRxRecon", variable=_CMRXRECON, axes="readout,ky,coil,slice,frame", fits=_is_cmrxrecon),
    ArraySet(name="CMRxRecon", variable=_CMRXRECON, axes="readout,ky,coil,slice", fits=_is_cmrxrecon),
    ArraySet(name="CMRxRecon", variable=_SINGLE_COIL, axes="readout,ky,slice,frame"),
    ArraySet(name="fastMRI", variable="kspace", axes="slice,coil,readout,ky", header="ismrmrd_header"),
    ArraySet(name="fastMRI", variable="kspace", axes="slice,readout,ky", header="ismrmrd_header"),
    ArraySet(
        name="fastMRI breast",
        variable="kspace",
        axes="complex,spoke,readout,coil,kz",
        fits=lambda file, variable: file.suffix == ".h5",
        assumed=f"a stack of twice oversampled golden-angle spokes. {_NO_ORIENTATION}",
        spoke_step=lambda spokes: GOLDEN_ANGLE,
        off_centre_partitions=True,
        usual_readouts=21,
    ),
    ArraySet(
        name="NYU GRASP",
        variable="kdata",
        axes="readout,spoke,coil",
        beside=("k", "b1"),
        fits=lambda file, variable: file.shapes["k"] == file.shapes[variable][:2],
        assumed=f"k is the trajectory in cycles per pixel, b1 has the image's size, and {_OWN_MAPS}",
        traj="k",
        image_like="b1",
        usual_readouts=21,
    ),
    ArraySet(
        name="NYU L+S",
        variable="kdata",
        axes="readout,ky,frame,coil",
        beside=("b1",),
        fits=lambda file, variable: file.shapes["b1"] == (*file.shapes[variable][:2], file.shapes[variable][3]),
        assumed=_OWN_MAPS,
        lines_either_way=True,
    ),
    ArraySet(
        name="Harvard radial cine",
        variable="data",
        axes="slice,frame,readout,spoke,coil,complex",
        assumed=f"twice oversampled spokes, spread evenly over 180 degrees. {_NO_ORIENTATION}",
        spoke_step=lambda spokes: math.pi / spokes,
    ),
)


def find_array_set(file: ArrayFile, variable: str | None) -> tuple[ArraySet, str] | None:
    """The data set that the file is laid out like, and its k-space; which must be `variable` if that is given."""
    for known in DATA_SETS:
        if (
            isinstance(known, ArraySet)
            and set(known.beside) <= set(file.shapes)
            and known.header in (None, *file.texts)
        ):
            names = [name for name in file.shapes if variable in (None, name) and _has_layout(known, file, name)]
            if len(names) == 1:
                return known, names[0]
    return None


def find_mrd_sets(contents: MrdContents) -> list[MrdSet]:
    return [known for known in DATA_SETS if isinstance(known, MrdSet) and known.fits(contents)]


def _has_layout(known: ArraySet, file: ArrayFile, name: str) -> bool:
    axes, shape = known.axes.split(","), file.shapes[name]
    if not re.fullmatch(known.variable, name) or len(axes) != len(shape):
        return False
    parts = dict(zip(axes, shape, strict=True)).get("complex")
    return (parts is None if name in file.complex else parts == 2) and known.fits(file, name)
