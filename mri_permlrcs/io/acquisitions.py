"""Scans in a scanner's list of acquisitions. ISMRMRD's acquisition header describes those of every format."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import ismrmrd
import numpy as np

from ..errors import InputError, require_count
from ..scan import Scan, checked_img_shape, finite_array
from .counters import LINE, PARTITION, Slots, part_counters, repeats, sort_acquisitions
from .flags import has_flag, is_calibration, kept, kept_count
from .grid import line_coord
from .maps import read_maps
from .reference import candidates, fov_ratio, own_numbering, reference_scan
from .roles import Role, find_roles
from .source import MAX_COILS, MAX_PARTS, Part, ReadOptions, Source, check_size, plain
from .spaces import Encoding, Grid
from .trajectory import in_cycles, read_trajectory

MAX_ACQUISITIONS = 2**23
MAX_NOISE_ACQUISITIONS = 512
SIEMENS_TICK = 2.5e-3  # seconds


class Readouts(NamedTuple):
    """The imaging acquisitions of one part, in the order of the file."""

    which: np.ndarray  # their indices in `heads`
    layers: np.ndarray  # (averages, frames, coils, readouts, samples), running forward, and zero where absent
    traj: np.ndarray | None  # (acquisitions, samples, components) as stored, if it is needed
    slots: Slots

    def mean(self) -> np.ndarray:
        if len(self.layers) == 1:
            return self.layers[0]
        return self.layers.sum(axis=0) / np.maximum(self.slots.averages(), 1).astype(np.float32)[:, None, :, None]


class AcquisitionSource(Source):
    """A format supplies the headers, the encodings, and the samples on request."""

    vendor = ""  # in lower case, if the file names one
    frame_time: float | None = None

    def __init__(
        self, path: Path, options: ReadOptions, heads: np.ndarray, places: np.ndarray, encodings: list[Encoding]
    ) -> None:
        """`places` says where in the file each acquisition is."""
        if options.axes is not None:
            raise InputError(f"{path} has counters that name its axes, so it takes no --axes")
        self.path, self.options, self.heads, self.places, self.encodings = path, options, heads, places, encodings
        # A user's trajectory has a row for each imaging line, so calibration lines cannot join those.
        self.roles = find_roles(heads, encodings, self.vendor, embed=options.traj is None)
        imaging = heads[self.roles == Role.IMAGING]
        if not len(imaging):
            raise InputError(f"{path} holds no imaging data among its {len(heads)} acquisitions")
        varying = {name: numbers for name, numbers in part_counters(imaging).items() if np.ptp(numbers)}
        found = np.unique(np.column_stack(list(varying.values())), axis=0).tolist() if varying else [[]]
        require_count("the number of slices and contrasts", len(found), MAX_PARTS, "the limit")
        self.parts = [dict(zip(varying, numbers, strict=True)) for numbers in found]

    @property
    def siemens(self) -> bool:
        """That vendor has its own Fourier sign and clock."""
        return "siemens" in self.vendor

    @abstractmethod
    def fetch(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As stored, the data (coils, samples) and trajectory (components, samples) of these ascending indices."""

    def stored_maps(self) -> np.ndarray | None:
        return None

    def only(self, part: Part) -> Source:
        """Reference scans and navigators often have only the first contrast's counters, so all of the slice's stay."""
        keep = self.in_part(part) | self.in_slice(part) & ((self.roles != Role.IMAGING) | is_calibration(self.heads))
        keep[self._noise_indices()] = True
        return self._subset(keep)

    def _subset(self, keep: np.ndarray) -> Self:
        narrow = copy.copy(self)
        narrow.heads, narrow.places, narrow.roles = self.heads[keep], self.places[keep], self.roles[keep]
        return narrow

    def in_slice(self, part: Part) -> np.ndarray:
        return self.in_part({name: number for name, number in part.items() if name == "slice"})

    def in_part(self, part: Part) -> np.ndarray:
        counters, inside = part_counters(self.heads), np.ones(len(self.heads), bool)
        for name, number in part.items():
            inside &= counters[name] == number
        return inside

    def readouts(self, part: Part) -> Readouts:
        which = np.flatnonzero(self.in_part(part) & (self.roles == Role.IMAGING))
        heads = self.heads[which]
        may_hold_trajectory = self._may_hold_trajectory(heads)
        by_counters = not may_hold_trajectory and self.options.traj is None
        slots = sort_acquisitions(heads["idx"], cartesian=by_counters)
        layers, trajs = self._gather(which, slots)
        if not may_hold_trajectory:
            return Readouts(which, layers, None, slots)
        traj = finite_array("the trajectory", trajs, np.float32)
        if self._encoding(heads).trajectory == "cartesian" and (traj[..., 1] == traj[:, :1, 1]).all():
            return Readouts(which, layers, None, sort_acquisitions(heads["idx"], cartesian=True))
        if slots.layer.any() and (slots.spread(traj)[slots.frame, slots.readout] != traj).any():
            slots = sort_acquisitions(heads["idx"], cartesian=False, merge_averages=False)
            layers, _ = self._gather(which, slots)
        return Readouts(which, layers, traj, slots)

    def _gather(self, which: np.ndarray, slots: Slots) -> tuple[np.ndarray, list[np.ndarray]]:
        heads = self.heads[which]
        (frames, readouts), (coils, samples) = slots.shape, _common_size(heads)
        shape = (slots.layer.max() + 1, frames, coils, readouts, samples)
        check_size("the k-space (averages, frames, coils, readouts, samples)", shape)
        layers, trajs = np.zeros(shape, np.complex64), []
        places = zip(slots.layer, slots.frame, slots.readout, kept(heads), strict=True)
        for (data, points), (layer, frame, readout, span) in zip(self.fetch(which), places, strict=True):
            layers[layer, frame, :, readout] = data[:, span]
            trajs.append(points[:, span].T)
        return layers, trajs

    def _read(self, part: Part) -> Scan:
        readouts = self.readouts(part)
        heads, ksp = self.heads[readouts.which], readouts.mean()
        coord, grid = self._positions(readouts, part)
        averages = readouts.slots.averages()
        present = (averages > 0) & ksp.any(axis=(1, 3))
        noise = self._noise(heads[0])
        thickness = self._encoding(heads).recon_fov[0]
        return Scan(
            ksp,
            coord,
            grid.img_shape,
            mps=self._maps(part, ksp.shape[1], grid),
            present=present,
            noise=None if noise is None else noise / np.sqrt(np.median(averages[averages > 0])),
            geometry=grid.geometry(heads[0], thickness, self._frame_time(heads, readouts.slots), mirrored=self.siemens),
            reference=self._reference(readouts, grid),
        )

    def _by_counters(self, readouts: Readouts) -> bool:
        return readouts.traj is None and self.options.traj is None

    def _positions(self, readouts: Readouts, part: Part) -> tuple[np.ndarray, Grid]:
        heads = self.heads[readouts.which]
        if self._by_counters(readouts):
            return self._cartesian(heads, readouts.slots, readouts.layers.shape[-1])
        return self._non_cartesian(heads, readouts, part)

    def _reference(self, readouts: Readouts, grid: Grid) -> Scan | None:
        """The first reference scan that can be used. The scan does not need one, so none may make it unreadable."""
        for which in candidates(self.heads, self.roles, self.heads[readouts.which]):
            with suppress(InputError):
                return self._read_reference(which, readouts, grid)
        return None

    def _read_reference(self, which: np.ndarray, imaging: Readouts, grid: Grid) -> Scan:
        shared = self.heads["encoding_space_ref"][which[0]] == self.heads["encoding_space_ref"][imaging.which[0]]
        if shared and self.options.traj is not None:
            raise InputError("--traj does not say where the reference scan's samples lie")
        source = self._reference_source(which, shared=shared)
        readouts = source.readouts({})
        (coord, own), cartesian = source._positions(readouts, {}), source._by_counters(readouts)
        if len(own.img_shape) != len(grid.img_shape):
            raise InputError("only one of the scan and its reference is a volume")
        if shared and cartesian == self._by_counters(imaging):  # then its steps in k-space are those of the scan
            own = own if cartesian else grid
            ratio = np.ones(len(grid.fov))
        else:
            ratio = fov_ratio(grid.fov, own.fov)
        return reference_scan(readouts.mean(), coord, own.img_shape, ratio, cartesian=cartesian)

    def _reference_source(self, which: np.ndarray, *, shared: bool) -> Self:
        """A source whose one scan is these lines, with the navigators of their slice. Repeats count as averages."""
        lines = np.isin(np.arange(len(self.heads)), which)
        keep = lines | (self.roles == Role.OTHER) & self.in_part({"slice": self.heads["idx"]["slice"][which[0]]})
        source, heads = self._subset(keep), self.heads[which]
        source.roles = np.where(lines[keep], Role.IMAGING, Role.OTHER)
        counters = (heads["idx"][name] for name in ("repetition", "phase", LINE, PARTITION, "segment"))
        source.heads["idx"]["average"][lines[keep]] = repeats(*counters)
        encoding = own_numbering(self._encoding(heads), heads, shared=shared, siemens=self.siemens)
        source.encodings = [encoding] * len(self.encodings)
        source.options = self.options if shared else replace(self.options, traj=None, img_shape=None)
        return source

    def _encoding(self, heads: np.ndarray) -> Encoding:
        number = heads["encoding_space_ref"][0]
        if number >= len(self.encodings):
            raise InputError(f"the acquisitions refer to encoding {number}, which the header of {self.path} lacks")
        return self.encodings[number]

    def _may_hold_trajectory(self, heads: np.ndarray) -> bool:
        """False if the positions must come from the counters or from --traj."""
        if self.options.traj is not None:
            return False
        kind, components = self._encoding(heads).trajectory, heads["trajectory_dimensions"]
        if np.ptp(components):
            raise InputError(
                f"some acquisitions have {components.min()} trajectory components, some {components.max()}"
            )
        if components[0] < 2 and kind not in ("cartesian", "epi"):
            raise InputError(f"{self.path} has the trajectory '{plain(kind)}' but does not hold it: give --traj")
        return bool(components[0] >= 2)

    def _cartesian(self, heads: np.ndarray, slots: Slots, samples: int) -> tuple[np.ndarray, Grid]:
        if self.options.img_shape is not None:
            raise InputError(f"{self.path} is Cartesian, so its header sets the image size; leave out --img-shape")
        encoding, counters = self._encoding(heads), heads["idx"]
        axes = (0, 1) if np.ptp(counters[PARTITION]) else (1,)
        steps = np.column_stack([encoding.steps(counters, axis) for axis in axes])
        first = encoding.first_kx(heads, has_flag(heads, ismrmrd.ACQ_IS_REVERSE), samples)
        low, high = np.append(steps.min(axis=0), first.min()), np.append(steps.max(axis=0), first.max() + samples - 1)
        grid = encoding.cartesian_grid(low, high)
        return line_coord(slots.spread(steps), slots.spread(first)[..., None] + np.arange(samples)), grid

    def _non_cartesian(self, heads: np.ndarray, readouts: Readouts, part: Part) -> tuple[np.ndarray, Grid]:
        encoding, options, slots = self._encoding(heads), self.options, readouts.slots
        if readouts.traj is not None:  # a third component of a 2D scan is a density weight
            volume = encoding.encoded[0] > 1 and readouts.traj[..., 2:3].any()
            coord = slots.spread(readouts.traj[..., 2 if volume else 1 :: -1])
        else:
            assert options.traj is not None
            sizes = {"frame": slots.shape[0], "ky": slots.shape[1], "readout": readouts.layers.shape[-1]}
            coord = read_trajectory(options.traj, sizes, {})
            coord = np.broadcast_to(coord, (*sizes.values(), coord.shape[-1]))
        stacked = coord.shape[-1] == 2 and bool(np.ptp(heads["idx"][PARTITION]))
        ndim, stated = coord.shape[-1] + stacked, options.img_shape
        shape = encoding.recon[-ndim:] if stated is None else checked_img_shape(stated)
        if len(shape) != ndim:
            raise InputError(f"--img-shape needs {ndim} sizes for this trajectory, not {len(shape)}")
        fov = np.array(encoding.recon_fov[-ndim:])
        coord = in_cycles(coord, options.traj_units, shape[stacked:], fov[stacked:] if fov.all() else None)
        if stacked:
            kz = slots.spread(encoding.steps(heads["idx"], 0))[..., None, None]
            coord = np.concatenate([np.broadcast_to(kz, (*coord.shape[:-1], 1)), coord], axis=-1)
        if stated is not None:
            return coord, Grid(shape, shape, fov)
        wide = (np.abs(coord).max(axis=(0, 1, 2)) > 0.75 * np.array(shape)) & (options.traj_units == "cycles-per-fov")
        wide[0] |= stacked
        return coord, encoding.trajectory_grid(wide)

    def _maps(self, part: Part, coils: int, grid: Grid) -> np.ndarray | None:
        """Maps cover the image that is wanted, and their edge values stand for the oversampled margin."""
        if self.options.maps is None:
            return self.stored_maps()
        maps = read_maps(self.options.maps, part, coils, grid.matrix, x_first=True)
        margins = [
            (n // 2 - m // 2, n - m - (n // 2 - m // 2)) for n, m in zip(grid.img_shape, grid.matrix, strict=True)
        ]
        return np.pad(maps, [(0, 0), *margins], mode="edge")

    def _noise_indices(self) -> np.ndarray:
        return np.flatnonzero(has_flag(self.heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT))[:MAX_NOISE_ACQUISITIONS]

    def _noise(self, imaging: np.void) -> np.ndarray | None:
        """The noise scans of the same coils, scaled to the bandwidth of the imaging data."""
        which = self._noise_indices()
        which = which[self.heads["active_channels"][which] == imaging["active_channels"]]
        pieces = []
        heads = self.heads[which]
        for (data, _), head, span in zip(self.fetch(which), heads, kept(heads), strict=True):
            dwell, wanted = float(head["sample_time_us"]), float(imaging["sample_time_us"])
            pieces.append(data[:, span] * ((dwell / wanted) ** 0.5 if dwell > 0 and wanted > 0 else 1))
        return np.concatenate(pieces, axis=1) if any(piece.any() for piece in pieces) else None

    def _frame_time(self, heads: np.ndarray, slots: Slots) -> float | None:
        """The format gives its time stamps no unit, so they are used only where the vendor's is known."""
        if not self.siemens or slots.shape[0] < 2:
            return self.frame_time
        gated = np.ptp(heads["idx"]["phase"]) > 0
        ticks = heads["physiology_time_stamp"][:, 0] if gated else heads["acquisition_time_stamp"]
        step = np.median(np.diff(np.bincount(slots.frame, ticks) / np.bincount(slots.frame)))
        return float(step * SIEMENS_TICK) if step > 0 else None


def _common_size(heads: np.ndarray) -> tuple[int, int]:
    coils, samples = heads["active_channels"], kept_count(heads)
    for name, counts in (("coils", coils), ("samples", samples)):
        if counts.min() < 1:
            raise InputError(f"the imaging acquisition of line {heads['idx'][LINE][counts.argmin()]} has no {name}")
        if np.ptp(counts):
            raise InputError(
                f"the imaging acquisitions have from {counts.min()} to {counts.max()} {name}, and must all have "
                "the same number; is a noise or navigator scan not flagged as one?"
            )
    return require_count("the number of coils", int(coils[0]), MAX_COILS, "the limit"), int(samples[0])
