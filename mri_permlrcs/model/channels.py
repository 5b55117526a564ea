"""The working form of a scan, at unit scale in a few white virtual coils, and the way back from it."""

import numpy as np

from ..scan import Scan
from .centre import central_part
from .coils import covariance_of, expand, mix_coils, normalised, principal_coils, root_sum_of_squares, whitening_matrix
from .gridding import Gridding

_FEW_COILS = 8
_KEEP = 0.9995  # of the energy: so much that the lost channels do not shade the image
_WEAKEST_MAPS = 1e-3  # of the strongest; below it, dividing by given maps would only amplify noise


class Channels:
    """`scan` is the working form. With `mix` False it differs from the given scan by a factor alone."""

    def __init__(self, scan: Scan, *, mix: bool) -> None:
        self._given_mps = scan.mps
        self._scale = _largest_sample(scan)
        self._matrix = np.eye(scan.coils, dtype=np.complex64)
        if mix and scan.noise is not None:
            self._matrix = whitening_matrix(scan.noise)
        if mix and scan.coils > _FEW_COILS:
            # Images weigh the whole body alike, where raw samples weigh the middle of k-space alone.
            centre = central_part(scan)
            images = Gridding(centre, np.ones(scan.frames)).images(mix_coils(self._matrix / self._scale, centre.ksp))
            self._matrix = principal_coils(covariance_of(images), _KEEP) @ self._matrix
        mps = None if scan.mps is None else normalised(self._mixed_maps(scan.mps)[0])
        reference = scan.reference and self._mixed(scan.reference, _largest_sample(scan.reference))
        self.scan = self._mixed(scan, self._scale).replace(mps=mps, reference=reference)

    def restore(self, series: np.ndarray, mps: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """One image for each frame of `series`, whose memory it takes, and the maps of the scan's own coils.

        With two sets the image has the phase of the first, and the magnitude of both.
        """
        if mps is None:
            return np.multiply(series[:, 0], self._scale, out=series[:, 0]), None
        if self._given_mps is not None:
            mixed, size = self._mixed_maps(self._given_mps)
            strength = root_sum_of_squares(mixed)
            series *= (self._scale / size) * (strength / np.maximum(strength, _WEAKEST_MAPS * strength.max()) ** 2)
            return series[:, 0], self._given_mps
        own = mix_coils(np.linalg.pinv(self._matrix), mps)
        if len(own) == 1:
            series *= root_sum_of_squares(own[0])
        else:
            for frame in series:
                frame[0] = root_sum_of_squares(expand(own, frame)) * np.exp(1j * np.angle(frame[0]))
        return np.multiply(series[:, 0], self._scale, out=series[:, 0]), normalised(own[0])

    def _mixed(self, scan: Scan, scale: float) -> Scan:
        ksp = mix_coils(self._matrix / scale, scan.ksp)
        ksp.swapaxes(1, 2)[~scan.present] = 0
        return scan.replace(ksp=ksp, mps=None, noise=None, reference=None)

    def _mixed_maps(self, mps: np.ndarray) -> tuple[np.ndarray, float]:
        size = float(np.abs(mps).max())
        return np.tensordot(self._matrix / size, mps, 1), size


def _largest_sample(scan: Scan) -> float:
    frames = zip(scan.ksp, scan.present, strict=True)
    return max(float(np.abs(frame[:, rows]).max(initial=0)) for frame, rows in frames)
