"""A stack of stars or spirals, as 2D scans that are independent of each other."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..model.fourier import centred_ifft, crop
from ..scan import Geometry, Scan

_SAME_PLACE = 1e-3  # cycles per field of view


@dataclass(frozen=True, eq=False)
class Stack:
    """A volume in which every frame measures the same readouts at every kz.

    Attributes:
        readouts: (frames, partitions, readouts of a slice), indices into the scan's readouts, with -1 as padding.
        reference: the stack of the scan's reference.
    """

    scan: Scan
    readouts: np.ndarray
    reference: "Stack | None"

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the volume that is shown."""
        return self.scan.geometry.matrix or self.scan.img_shape

    def slices(self) -> Iterator[tuple[int, Scan]]:
        """Those that are shown, with their places. One with no signal or no sensitivity at all is left out."""
        references = dict(self.reference._all_slices()) if self.reference else {}
        shown = crop(np.arange(self.scan.img_shape[0]), self.shape[:1])
        for z, scan in self._all_slices():
            if z in shown:
                yield z - int(shown[0]), scan.replace(reference=references[z]) if z in references else scan

    def joined(self, slices: Mapping[int, tuple[np.ndarray, np.ndarray]], first: int) -> tuple[np.ndarray, np.ndarray]:
        """The series and the maps of the volume, from those of its slices.

        Each slice's estimated maps have a phase of their own. It is turned to that of its neighbour, from `first` on.
        """
        img, mps = (np.zeros((n, *self.shape), np.complex64) for n in (self.scan.frames, self.scan.coils))
        for z in sorted(slices, key=lambda z: abs(z - first)):
            img[:, z], mps[:, z] = slices[z]
            if self.scan.mps is None:
                turn = np.exp(1j * np.angle((mps[:, z - np.sign(z - first)].conj() * mps[:, z]).sum(0)))
                img[:, z] *= turn
                mps[:, z] /= turn
        return img, mps

    def _all_slices(self) -> Iterator[tuple[int, Scan]]:
        scan, (frames, partitions, count) = self.scan, self.readouts.shape
        present = self.readouts[:, 0] >= 0
        ksp = np.empty((partitions, frames, scan.coils, count, scan.samples), np.complex64)
        for frame, rows in enumerate(self.readouts):
            ksp[:, frame] = centred_ifft(scan.ksp[frame][:, rows], (1,)).swapaxes(0, 1) * present[frame, :, None]
        coord = scan.coord[np.arange(frames)[:, None], self.readouts[:, 0], :, 1:]
        geometry = Geometry(voxel_size=scan.geometry.voxel_size, matrix=self.shape[1:])
        for z, values in enumerate(ksp):
            mps = None if scan.mps is None else scan.mps[:, z]
            if values.any() and (mps is None or mps.any()):
                yield (
                    z,
                    Scan(
                        values, coord, scan.img_shape[1:], mps=mps, present=present, noise=scan.noise, geometry=geometry
                    ),
                )


def find_stack(scan: Scan) -> Stack | None:
    """None unless the scan is a stack, and its reference is one of as many partitions."""
    partitions, counts = scan.img_shape[0], scan.present.sum(1)
    if len(scan.img_shape) != 3 or (counts % partitions).any():
        return None
    reference = None if scan.reference is None else find_stack(scan.reference)
    if scan.reference is not None and (reference is None or scan.reference.img_shape[0] != partitions):
        return None
    readouts = np.full((scan.frames, partitions, counts.max() // partitions), -1)
    kz = np.arange(partitions)[:, None, None] - partitions // 2
    for frame in np.flatnonzero(counts):
        stored = np.flatnonzero(scan.present[frame])
        ends = np.round(scan.coord[frame, stored[:, None], [0, -1]].reshape(len(stored), -1) / _SAME_PLACE)
        rows = stored[np.lexsort(ends.T[::-1])].reshape(partitions, -1)
        points = scan.coord[frame, rows]
        if max(np.abs(points[..., 0] - kz).max(), np.ptp(points[..., 1:], axis=0).max()) > _SAME_PLACE:
            return None
        readouts[frame, :, : len(stored) // partitions] = rows
    return Stack(scan, readouts, reference)
