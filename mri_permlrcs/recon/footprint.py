"""About how much memory a check or a reconstruction takes. The factors are fitted to measured peaks."""

import math

from ..memory import require_memory
from ..scan import Scan, by, counted

_CHECK_LIBRARIES, _LIBRARIES = 150 * 10**6, 230 * 10**6  # bytes; a check does not load SigPy
_COMPLEX = 8


def check_bytes(scan: Scan) -> int:
    return _CHECK_LIBRARIES + 3 * (scan.ksp.nbytes + scan.coord.nbytes)


def recon_bytes(scan: Scan) -> int:
    image = _COMPLEX * math.prod(scan.img_shape)
    return max(check_bytes(scan), _LIBRARIES + 7 * scan.ksp.nbytes // 2 + image * (7 * scan.frames + 3 * scan.coils))


def require_room(scan: Scan, *, images: bool, jobs: int = 1) -> int:
    """The bytes that the work on one scan needs, if `jobs` such scans fit at once."""
    need = recon_bytes(scan) if images else check_bytes(scan)
    size = f"{counted(scan.frames, 'frame')} of {by(scan.img_shape)} from {counted(scan.coils, 'coil')}"
    work = f"{'reconstructing' if images else 'checking'} {size}"
    require_memory(work, need, "take fewer frames or a smaller image, or use a larger machine")
    require_memory(f"{work}, {jobs} scans at a time,", jobs * need, "give fewer --jobs")
    return need
