"""The public functions that join several parts of the package. They take paths too, and speak of keywords."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .errors import InputError, OrderWarning
from .io.atomic import PathLike
from .io.load import load
from .keywords import keyword_errors
from .scan import Scan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .batch.report import Report
    from .recon.result import Result
    from .repair.finding import Finding
    from .simulate.scramble import Scrambled


def check(
    scan: Scan | PathLike,
    *,
    block_size: int | None = None,
    unit: str = "readout",
    per_frame: bool = False,
    show_pbar: bool = False,
    report: PathLike | None = None,
    force: bool = False,
) -> "Finding":
    """Find out from the samples alone whether the readouts are in order, and where they belong if they are not.

    Args:
        scan: a `Scan`, or the path of a file that `load` reads without options.
        block_size: readouts are misplaced only within consecutive blocks of this size. By default they may be
            anywhere in their frame.
        unit: "readout", or "sample" if single samples are misplaced.
        per_frame: each frame has an order of its own.
        show_pbar: show a progress bar.
        report: also write a quality report to this .html file.
        force: replace the report if it exists.

    Returns:
        A `Finding`. Its `describe()` gives the verdict in words, and its `restore(scan)` the scan in order. Its
        `correct(scan)` also undoes the other faults that were found, such as a gradient delay.
    """
    from .recon.footprint import require_room
    from .recon.result import with_keywords
    from .repair import search

    with keyword_errors():
        page, scan = _report(report, scan, force), _scan("check", scan)
        require_room(scan, images=page is not None)
        found = search.check(scan, block_size=block_size, unit=unit, per_frame=per_frame, show_pbar=show_pbar)
        finding = with_keywords(found)
        _write_report(page, scan, finding)
    return finding


def reconstruct(
    scan: Scan | PathLike, *, report: PathLike | None = None, force: bool = False, **options: Any
) -> "Result":
    """Find the order of the readouts, correct other faults, estimate the coil maps, and reconstruct the series.

    Args:
        scan: a `Scan`, or the path of a file that `load` reads without options.
        report: also write a quality report to this .html file.
        force: replace the report if it exists.
        block_size, unit, per_frame: as in `check`.
        finding: the order from an earlier `check`, which is then not searched for again.
        repair: False trusts the scan as it is stored.
        correct: False restores the order, and leaves the other faults, such as a gradient delay, uncorrected.
        mps: (coils, *img_shape) coil maps, in place of the scan's or the estimated ones.
        operators: your own forward model, as a SigPy Linop for each frame.
        rank: of the low-rank stage. By default it is chosen from the data.
        refine: False stops after the low-rank stage.
        lamda: the strength of the prior, relative to the automatic one. 0 is plain least squares.
        max_iter: the iterations of the refinement. By default they follow the acceleration.
        executor: runs the parts of a volume side by side, as a `ProcessPoolExecutor` or Dask's executor does.
        callback: is called with a `Progress` after each step.
        show_pbar: False hides the progress bar.

    Returns:
        A `Result`, with the series in `img` and the order in `finding`. Each of its `warnings` is also issued as an
        `OrderWarning`.
    """
    from .recon.app import reconstruct_quietly
    from .recon.result import in_python

    with keyword_errors():
        page, scan = _report(report, scan, force), _scan("reconstruct", scan)
        result = in_python(reconstruct_quietly(scan, **options))
        _write_report(page, scan, result.finding, result.img, result.cautions, result.corrected)
    for message in result.warnings:
        warnings.warn(message, OrderWarning, stacklevel=2)
    return result


def scramble(
    scan: Scan | PathLike,
    *,
    block_size: int | None = None,
    share: float = 1.0,
    unit: str = "readout",
    per_frame: bool = False,
    order: str | None = None,
    reverse: str | None = None,
    offset: int = 0,
    fault: str | None = None,
    fault_size: float | None = None,
    delay: Sequence[float] | None = None,
    lost_readouts: int = 0,
    extra_readouts: int = 0,
    ghost_shift: float = 0.0,
    ghost_phase: float = 0.0,
    shots: int = 1,
    readout_phase: float = 0.0,
    eddy_phase: float = 0.0,
    spikes: int = 0,
    noise_readouts: int = 0,
    seed: int = 0,
) -> "Scrambled":
    """Put known errors into a copy of your own scan, to learn whether they would be found in data like yours.

    Args:
        scan: a `Scan`, or the path of a file that `load` reads without options.
        block_size: shuffle the readouts within consecutive blocks of this size.
        share: the share of the blocks that is shuffled.
        unit: what is shuffled, "readout" or "sample".
        per_frame: a new shuffle in each frame.
        order, reverse, offset, fault, fault_size: the other errors of `simulate_scan`.
        delay, lost_readouts, extra_readouts: its faults of the trajectory.
        ghost_shift, ghost_phase, shots, readout_phase, eddy_phase, spikes, noise_readouts: its faults of the samples.
        seed: fixes the random choices.

    Returns:
        A `Scrambled`, with the damaged scan in `scan`, the true order in `perm`, and the other faults in
        `corrections`.
    """
    from .simulate.scramble import scramble

    errors: dict[str, Any] = {"block_size": block_size, "share": share, "unit": unit, "per_frame": per_frame}
    errors |= {"order": order, "reverse": reverse, "offset": offset}
    errors |= {"delay": delay, "lost_readouts": lost_readouts, "extra_readouts": extra_readouts}
    errors |= {"ghost_shift": ghost_shift, "ghost_phase": ghost_phase, "shots": shots, "eddy_phase": eddy_phase}
    errors |= {"readout_phase": readout_phase, "spikes": spikes, "noise_readouts": noise_readouts}
    return scramble(_scan("scramble", scan), fault=fault, fault_size=fault_size, seed=seed, **errors)


def score(truth: Any, result: Any) -> dict[str, float]:
    """Compare a reconstruction, or an order, with the truth.

    Each argument may be an array (frames, [z,] y, x), a `Simulation`, `Scrambled`, `Result` or `Finding`, or the path
    of a result, a truth file, or a NIfTI, .npy or .cfl series. Magnitudes are compared, after one scale factor.

    Returns:
        The first three of these if both arguments hold images, and the fourth if both hold an order.
        error: the normalised root-mean-square error (NRMSE).
        moving_error: the NRMSE over the pixels that change with time.
        ssim: the mean structural similarity of the frames.
        readouts_right: the share of the readouts that have the right place and direction.
        If the truth has faults beyond the order, there are also `faults_found`, the share of their kinds that were
        found, `false_faults`, the number of other kinds, and the errors of the values, such as `delay_error_samples`.
    """
    from .io.results import read_scored
    from .simulate.score import score

    return score(*(read_scored(item) if _is_path(item) else item for item in (truth, result)))


def plot(*items: Any) -> "Figure":
    """Draw the figures of the quality report with matplotlib, and return the figure.

    Args:
        items: any of the following, in one figure.
            A `Finding` gives the order, its confidence, and the misfit of every readout.
            A `Result`, or its path, gives a frame and an x-t profile, and the figures of its finding.
            A `Simulation` or an array (frames, [z,] y, x) gives a frame and an x-t profile.
            A dictionary of these by caption, such as {"Truth": simulation, "Ours": result}, gives only their images.
            A `Scan` gives the signal and the noise of each coil.
    """
    from matplotlib import pyplot

    from .io.results import load_result
    from .report.plot import plot_rows

    def opened(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {caption: opened(value) for caption, value in item.items()}
        return load_result(item) if _is_path(item) else item

    return plot_rows([opened(item) for item in items], pyplot.figure)


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _scan(function: str, scan: Any) -> Scan:
    if isinstance(scan, Scan):
        return scan
    if _is_path(scan):
        return load(scan)
    advice = "pass its .scan" if hasattr(scan, "scan") else "Scan and scan_from_grid make one from arrays"
    raise InputError(f"{function} takes a Scan or the path of one, not {type(scan).__name__}; {advice}")


def _report(path: PathLike | None, scan: Any, force: bool) -> "Report | None":
    if path is None:
        return None
    from .batch.report import Report

    return Report(path, [scan] * _is_path(scan), force=force)


def _write_report(report: "Report | None", *facts: Any) -> None:
    if report is not None:
        report.add_scan(None, *facts)
        report.write()
