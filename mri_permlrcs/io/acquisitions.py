"""Scans in a scanner's list of acquisitions. ISMRMRD's acquisition header describes those of every format."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path
from typing import Self

import ismrmrd
import numpy as np

from ..errors import InputError, require_count
from ..scan import Scan, counted, finite_array
from .containers import is_sequence
from .counters import (
    LINE,
    PARTITION,
    Slots,
    counter,
    repeats,
    segment_rows,
    separating_user_counters,
    sort_acquisitions,
    splitting_counters,
    time_counters,
)
from .echoes import CENTRAL_LINES, doubt_direction
from .edits import Edit, NoWayBackError
from .flags import has_flag, is_calibration, kept
from .maps import padded, read_maps
from .noise_scans import find_noise_scans, noise_samples
from .notes import Notes
from .positions import (
    line_positions,
    number_trajectories,
    radial_grid,
    radial_positions,
    stored_positions,
    trajectory_positions,
    user_positions,
)
from .radial import MOST_SPOKES_SEEN, Spokes
from .readouts import Readouts, common_size
from .reference import candidates, fov_ratio, own_numbering, reference_scan
from .roles import Role, describe_left_out, find_roles
from .shift import note_position
from .source import MAX_PARTS, SEQUENCE_IS_FIXED, ArrayFile, Part, Places, ReadOptions, Source, plain
from .spaces import Encoding, Grid
from .trajectory import doubt_units, in_cycles, user_array, with_partitions

MAX_ACQUISITIONS = 2**23
SIEMENS_TICK = 2.5e-3  # seconds
NO_SEQUENCE = (
    "This scan was made with Pulseq, so its header need not describe it, and its .seq file is missing: "
    "give --traj FILE.seq."
)

Correction = Callable[[int, np.ndarray], np.ndarray]  # of the n-th acquisition's (coils, samples)


@dataclass(frozen=True, eq=False)
class Change:
    """Of the `kept` samples of one acquisition: their new values, and what is added to their trajectory."""

    kept: slice
    samples: np.ndarray | None
    shift: np.ndarray | None

    def apply(self, data: np.ndarray, traj: np.ndarray) -> None:
        """To (coils, samples) and (samples, components) as they are stored."""
        if self.samples is not None:
            data[:, self.kept] = self.samples
        if self.shift is not None:
            positions = traj[self.kept, : self.shift.shape[1]]
            np.add(positions, self.shift, out=positions, where=self.shift != 0)


class AcquisitionSource(Source):
    """A format supplies the headers, the encodings, and the samples on request."""

    vendor = ""  # in lower case, if the file names one
    frame_time: float | None = None  # if the time stamps do not give it
    from_pulseq = False  # as far as the header tells
    unfinished = False  # the file has no end mark

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        heads: np.ndarray,
        places: np.ndarray,
        encodings: list[Encoding],
        notes: Notes,
    ) -> None:
        """`places` says where in the file each acquisition is."""
        if options.axes is not None:
            raise InputError(f"{path} has counters that name its axes, so it takes no --axes")
        self.path, self.options, self.heads, self.places, self.notes = path, options, heads, places, notes
        self.encodings = [item.with_fov(options.field_of_view(item.recon_fov)) for item in encodings]
        self._tick = SIEMENS_TICK if self.siemens else None  # the format gives its time stamps no unit
        self._points: np.ndarray | None = None  # of a sequence: (components, samples) for each acquisition
        self._segmented = False
        if self.unfinished:
            notes.facts.append(
                f"The file has no end mark after its {len(heads)} acquisitions, as if the scan was stopped."
            )
        if options.traj is not None and is_sequence(options.traj):
            self._follow_sequence()
        elif self.from_pulseq and options.traj is None and heads["trajectory_dimensions"].max(initial=0) < 2:
            notes.warnings.append(NO_SEQUENCE)
        # A user's trajectory has a row for each imaging line, so calibration lines cannot join those.
        self.roles = find_roles(self.heads, self.encodings, self.vendor, embed=self.options.traj is None)
        lines = self.roles == Role.IMAGING
        self.roles[np.flatnonzero(lines)[: options.skip]] = Role.SKIPPED
        # A user's trajectory may list the acquisitions of the whole file, with or without those that are left out.
        listed = np.array([self.roles == Role.IMAGING, lines, np.ones(len(heads), bool)])
        self._listed_counts, self._listed_numbers = listed.sum(axis=1).tolist(), listed.cumsum(axis=1).T - 1
        self.parts = self._find_parts()
        self._first_echo = min(part.get("contrast", 0) for part in self.parts)

    def _follow_sequence(self) -> None:
        """The sequence's labels, trajectory and field of view replace what the scanner wrote."""
        from .sequence import TICK, follow_sequence

        played = follow_sequence(self.heads, self.options, self.notes, unfinished=self.unfinished)
        self.heads, self._points, self._segmented = played.heads, played.points, played.segmented
        self.encodings, self._tick, self.from_pulseq = [played.encoding], TICK, False
        self.options = replace(self.options, traj=None, traj_units="cycles-per-fov", img_shape=None, fov=None)

    def _find_parts(self) -> list[Part]:
        imaging = self.heads[self.roles == Role.IMAGING]
        if not len(imaging):
            skipped = f" after --skip {self.options.skip}" * bool(self.options.skip)
            raise InputError(f"{self.path} holds no imaging data among its {len(self.heads)} acquisitions{skipped}")
        by_counters = self.options.traj is None and imaging["trajectory_dimensions"].max() < 2
        names = splitting_counters(imaging, self.options, by_counters=by_counters)
        if not self.options.sets_frames:
            for name in separating_user_counters(imaging, [*names, *time_counters(self.options)]):
                self.notes.facts.append(
                    f"The counter {name} changes and was ignored; see --part {name}=N and --frames-from {name}."
                )
        found = np.unique(np.column_stack([counter(imaging, name) for name in names]), axis=0) if names else [()]
        require_count("the number of slices and contrasts", len(found), MAX_PARTS, "the limit")
        return [dict(zip(names, map(int, numbers), strict=True)) for numbers in found]

    @property
    def siemens(self) -> bool:
        """That vendor has its own Fourier sign and clock."""
        return "siemens" in self.vendor

    @abstractmethod
    def fetch(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As stored, the data (coils, samples) and trajectory (components, samples) of these ascending indices."""

    def stored_maps(self) -> np.ndarray | None:
        return None

    def correction(self, heads: np.ndarray, part: Part, notes: Notes) -> Correction:
        """What the format's own reconstruction would do to each of these acquisitions."""
        return lambda number, line: line

    def only(self, part: Part) -> Source:
        """Reference scans and navigators often have only the first contrast's counters, so all of the slice's stay."""
        keep = self.in_part(part) | self.in_slice(part) & ((self.roles != Role.IMAGING) | is_calibration(self.heads))
        keep[self._central_lines(part | {"contrast": self._first_echo}) if "contrast" in part else []] = True
        return self._subset(keep | has_flag(self.heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT))

    def _subset(self, keep: np.ndarray) -> Self:
        narrow = copy.copy(self)
        narrow.heads, narrow.places, narrow.roles = self.heads[keep], self.places[keep], self.roles[keep]
        narrow._listed_numbers = self._listed_numbers[keep]
        narrow._points = None if self._points is None else self._points[keep]
        return narrow

    def in_slice(self, part: Part) -> np.ndarray:
        return self.in_part({name: number for name, number in part.items() if name == "slice"})

    def in_part(self, part: Part) -> np.ndarray:
        inside = np.ones(len(self.heads), bool)
        for name, number in part.items():
            inside &= counter(self.heads, name) == number
        return inside

    def headers(self, part: Part) -> np.ndarray:
        readouts = self.readouts(part, Notes())
        return readouts.slots.spread(self.heads[readouts.which])

    def edited(self, edits: Sequence[Edit]) -> Iterator[tuple[np.ndarray, Iterator[Change]]]:
        """For each part that changes, the ascending indices of its acquisitions, and the change of each."""
        for edit in edits:
            shifted = edit.shift is not None and self.holds_trajectory
            if edit.changes_samples or shifted:
                readouts = self.readouts(edit.part, Notes())
                which, shifts = np.sort(readouts.rows, axis=None), readouts.shifts(edit) if shifted else repeat(None)
                samples = readouts.edited(edit) if edit.changes_samples else repeat(None)
                yield which, map(Change, kept(self.heads[which]), samples, shifts)

    @property
    def holds_trajectory(self) -> bool:
        return self.options.traj is None and self._points is None

    def trajectory_array(self) -> tuple[ArrayFile, str] | None:
        if self._points is not None:
            raise NoWayBackError(SEQUENCE_IS_FIXED)
        return user_array(self.options)

    def trajectory_places(self, part: Part) -> Places:
        which, readouts = self._imaging(part), self.readouts(part, Notes())
        rows, places, _ = self._user_positions(which, Notes(), as_places=True)
        return places[np.isin(which[rows[:, 0]], readouts.which)], (readouts.slots.frame, readouts.slots.readout)

    def _imaging(self, part: Part) -> np.ndarray:
        return np.flatnonzero(self.in_part(part) & (self.roles == Role.IMAGING))

    def _user_positions(
        self, which: np.ndarray, notes: Notes, *, as_places: bool = False
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        heads, numberings = (
            self.heads[which],
            list(zip(self._listed_counts, self._listed_numbers[which].T, strict=True)),
        )
        return user_positions(heads, common_size(heads)[1], numberings, self.options, notes, as_places=as_places)

    def _spokes(self, which: np.ndarray) -> Spokes:
        """As the header has them, unless the scan was made with Pulseq."""
        heads = self.heads[which]
        if self.from_pulseq:
            return Spokes.seen_in(np.array(list(self.kept_samples(which[:MOST_SPOKES_SEEN]))), slice(None))
        encoding, samples = self._encoding(heads), common_size(heads)[1]
        first = encoding.first_kx(heads, has_flag(heads, ismrmrd.ACQ_IS_REVERSE), samples, siemens=self.siemens)
        return Spokes.around(-int(np.median(first)), range(samples), encoding.recon[2])

    def readouts(self, part: Part, notes: Notes) -> Readouts:
        """The samples are read only once their place is known, so that they are never held twice."""
        which = self._imaging(part)
        heads, options = self.heads[which], self.options
        encoding, (coils, samples) = self._encoding(heads), common_size(heads)
        first = encoding.first_kx(heads, has_flag(heads, ismrmrd.ACQ_IS_REVERSE), samples, siemens=self.siemens)
        rows, traj, listed, guess = np.arange(len(which))[:, None], None, True, None
        if options.is_radial:
            used, slots = sort_acquisitions(heads, options, Notes(), stack=True)
            traj, listed = np.zeros((len(which), samples, 2), np.float32), False
            traj[used] = radial_positions(heads[used], slots, self._spokes(which), samples, notes)
        elif options.traj is not None:
            rows, traj, listed = self._user_positions(which, notes)
        elif self._holds_trajectory(heads):
            stored, guess = self._stored_trajectory(which, coils, samples)
            if self._segmented and (segments := segment_rows(heads)) is not None:
                rows, stored = segments, stored[segments].reshape(len(segments), -1, stored.shape[-1])
            starts = rows[:, 0]
            traj = stored_positions(
                stored, heads[starts], encoding, options, notes, own=self.own, first_kx=first[starts]
            )
        if rows.shape[1] > 1:
            notes.facts.append(f"Each readout was joined from {rows.shape[1]} segments.")
        positions = number_trajectories(traj) if traj is not None and listed else None
        used, slots = sort_acquisitions(
            heads[rows[:, 0]], options, notes, by_counters=traj is None, stack=traj is not None, positions=positions
        )
        numbers, correct = np.sort(rows[used], axis=None), self.correction(heads, part, notes)

        def lines() -> Iterator[np.ndarray]:
            return map(correct, numbers.tolist(), self.kept_samples(which[numbers]))

        readouts = Readouts(which[rows[used]], slots, coils, samples * rows.shape[1], lines)
        if traj is None:
            rolls = encoding.overhang(first[used], samples)
            readouts = replace(readouts, first_kx=first[used] - rolls, rolls=rolls)
        elif len(used) < len(traj):
            traj = traj[used]
        return replace(readouts, traj=traj, ksp=guess.ksp if guess and guess.is_like(readouts) else None)

    def kept_samples(self, which: np.ndarray) -> Iterator[np.ndarray]:
        """(coils, samples) of each of these acquisitions, running forward."""
        return (data[:, span] for (data, _), span in zip(self.fetch(which), kept(self.heads[which]), strict=True))

    def _stored_trajectory(self, which: np.ndarray, coils: int, samples: int) -> tuple[np.ndarray, Readouts | None]:
        """(acquisitions, samples, components); and the samples that come with it, sorted by their counters alone.

        The trajectory seldom changes that order, so this mostly saves reading the file again.
        """
        spans = kept(self.heads[which])
        if self._points is not None:
            return np.array([points[:, span].T for points, span in zip(self._points[which], spans, strict=True)]), None
        trajs, used, slots = [], np.arange(0), None
        with suppress(InputError):  # the order with the trajectory decides
            used, slots = sort_acquisitions(self.heads[which], self.options, Notes(), stack=True)

        def lines() -> Iterator[np.ndarray]:
            wanted = np.isin(np.arange(len(which)), used)
            for (data, points), span, is_used in zip(self.fetch(which), spans, wanted, strict=True):
                trajs.append(points[:, span].T)
                if is_used:
                    yield data[:, span]

        guess = None if slots is None else Readouts(which[used, None], slots, coils, samples, lines)
        if guess is None:
            list(lines())
        else:
            guess = replace(guess, ksp=guess.mean())
        return finite_array("the trajectory", trajs, np.float32), guess

    def _read(self, part: Part, notes: Notes) -> Scan:
        readouts = self.readouts(part, notes)
        heads, ksp = self.heads[readouts.which], readouts.mean()
        coord, grid = self._positions(readouts, notes)
        averages = readouts.slots.averages()
        noise_scans = find_noise_scans(self.heads, heads[0])
        noise = noise_samples(self.kept_samples(noise_scans), self.heads[noise_scans], heads[0])
        reference_lines, reference = self._reference(readouts, grid, notes)
        if noise is not None:
            notes.facts.append(f"The noise is measured by {counted(len(noise_scans), 'noise scan')}.")
        self._count_left_out(part, np.append(noise_scans[: 0 if noise is None else None], reference_lines), notes)
        thickness = self._encoding(heads).recon_fov[0]
        scan = Scan(
            ksp,
            coord,
            grid.img_shape,
            mps=self._maps(part, ksp.shape[1], grid),
            present=(averages > 0) & ksp.any(axis=(1, 3)),
            noise=None if noise is None else noise / np.sqrt(np.median(averages[averages > 0])),
            geometry=grid.geometry(heads[0], thickness, self._frame_time(heads, readouts.slots), mirrored=self.siemens),
            reference=reference,
        )
        if empty := np.count_nonzero((averages > 0) & ~scan.present):
            notes.facts.append(f"Left out {counted(empty, 'readout')} of nothing but zeros.")
        if readouts.traj is None and part.get("contrast", 0) > self._first_echo:
            self._compare_with_first_echo(part, notes)
        if readouts.traj is not None and self.options.fov_shift is None and not self.own:
            note_position(scan, notes)
        return scan

    def _central_lines(self, part: Part) -> np.ndarray:
        """The indices of the first few imaging lines near the centre of k-space."""
        which = self._imaging(part)
        if not len(which) or self.heads["encoding_space_ref"][which[0]] >= len(self.encodings):
            return which[:0]
        encoding, counters = self._encoding(self.heads[which]), self.heads["idx"][which]
        steps = [counters[name].astype(int) - encoding.centre(axis) for axis, name in enumerate((PARTITION, LINE))]
        return np.sort(which[np.argsort(np.hypot(*steps), kind="stable")[:CENTRAL_LINES]])

    def _compare_with_first_echo(self, part: Part, notes: Notes) -> None:
        with suppress(InputError):  # the first echo's troubles are reported when it is read
            echoes = [self._central_lines(item) for item in (part, part | {"contrast": self._first_echo})]
            own, first = (list(self.kept_samples(which)) for which in echoes)
            if len(own) == len(first) and len({line.shape for line in own + first}) == 1:
                doubt_direction(np.array(own), np.array(first), notes)

    def _count_left_out(self, part: Part, used: np.ndarray, notes: Notes) -> None:
        rest = (self.roles != Role.IMAGING) & self.in_slice(part)
        rest |= has_flag(self.heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        rest[used] = False
        if rest.any():
            notes.facts.append(describe_left_out(self.heads[rest], self.roles[rest]))

    def _positions(self, readouts: Readouts, notes: Notes) -> tuple[np.ndarray, Grid]:
        heads, options = self.heads[readouts.which], self.options
        encoding = self._encoding(heads)
        if readouts.traj is None:
            if options.img_shape is not None:
                raise InputError(f"{self.path} is Cartesian, so its header sets the image size; leave out --img-shape")
            return line_positions(readouts, heads, encoding, notes)
        if options.is_radial:
            grid = radial_grid(heads, encoding, self._spokes(readouts.which).size, options)
            coord = in_cycles(readouts.traj, "normalized", grid.img_shape[-2:])
            if len(grid.img_shape) == 3:
                coord = with_partitions(coord, encoding.steps(heads["idx"], 0))
            return readouts.slots.spread(coord), grid
        matrix_known = not (self.from_pulseq and options.traj is not None)
        coord, grid = trajectory_positions(readouts.traj, heads, encoding, options, matrix_known=matrix_known)
        if not matrix_known and options.traj_units == "cycles-per-fov":
            doubt_units(coord, notes)
        return readouts.slots.spread(coord), grid

    def _reference(self, readouts: Readouts, grid: Grid, notes: Notes) -> tuple[np.ndarray, Scan | None]:
        """The first reference scan that can be used, and its lines. None may make the scan unreadable."""
        for which in candidates(self.heads, self.roles, self.heads[readouts.which]):
            try:
                reference = self._read_reference(which, readouts, grid)
            except InputError as error:
                notes.facts.append(f"A reference scan of {counted(len(which), 'line')} cannot be used: {error}.")
            else:
                notes.facts.append(f"A reference scan of {counted(len(which), 'line')} was read for the coil maps.")
                return which, reference
        return np.zeros(0, np.intp), None

    def _read_reference(self, which: np.ndarray, imaging: Readouts, grid: Grid) -> Scan:
        shared = self.heads["encoding_space_ref"][which[0]] == self.heads["encoding_space_ref"][imaging.which[0]]
        if shared and self.options.traj is not None:
            raise InputError("--traj does not say where the reference scan's samples lie")
        source = self._reference_source(which, shared=shared)
        readouts = source.readouts({}, Notes())
        (coord, own), cartesian = source._positions(readouts, Notes()), readouts.traj is None
        if len(own.img_shape) != len(grid.img_shape):
            raise InputError("only one of the scan and its reference is a volume")
        if shared and cartesian == (imaging.traj is None):  # then its steps in k-space are those of the scan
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
        options = replace(self.options, readouts_per_frame=None, frames_from=None, repeats=None)
        source.options = options if shared else replace(options, traj=None, img_shape=None)
        return source

    def _encoding(self, heads: np.ndarray) -> Encoding:
        number = heads["encoding_space_ref"][0]
        if number >= len(self.encodings):
            raise InputError(f"the acquisitions refer to encoding {number}, which the header of {self.path} lacks")
        return self.encodings[number]

    def _holds_trajectory(self, heads: np.ndarray) -> bool:
        """False if the positions must come from the counters or from --traj."""
        if self.options.traj is not None:
            return False
        kind, components = self._encoding(heads).trajectory, heads["trajectory_dimensions"]
        if np.ptp(components):
            raise InputError(
                f"some acquisitions have {components.min()} trajectory components, some {components.max()}"
            )
        if components[0] < 2 and kind not in ("cartesian", "epi"):
            word = " radial, or a trajectory's file" * (kind in ("radial", "goldenangle"))
            raise InputError(f"{self.path} has the trajectory '{plain(kind)}' but does not hold it: give --traj{word}")
        return bool(components[0] >= 2)

    def _maps(self, part: Part, coils: int, grid: Grid) -> np.ndarray | None:
        if self.options.maps is None:
            return self.stored_maps()
        return padded(read_maps(self.options.maps, part, coils, grid.matrix, x_first=True), grid.img_shape)

    def _frame_time(self, heads: np.ndarray, slots: Slots) -> float | None:
        stated = None if self.options.sets_frames else self.frame_time
        if self._tick is None or slots.shape[0] < 2:
            return stated
        gated = np.ptp(heads["idx"]["phase"]) > 0 and not self.options.readouts_per_frame
        ticks = heads["physiology_time_stamp"][:, 0] if gated else heads["acquisition_time_stamp"]
        step = np.median(np.diff(np.bincount(slots.frame, ticks) / np.bincount(slots.frame)))
        return float(step * self._tick) if step > 0 else stated
