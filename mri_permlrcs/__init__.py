"""Find and repair ordering errors in dynamic MRI k-space, and reconstruct the series.

    import mri_permlrcs as pl

    simulation = pl.simulate_scan("heart", block_size=6)  # or pl.load("scan.h5"), which gives a Scan
    finding = pl.check(simulation.scan)
    result = pl.reconstruct(simulation.scan, finding=finding)
    pl.score(simulation, result)

Get a scan with `load`, `Scan`, `scan_from_grid` or `simulate_scan`, and damage one on purpose with `scramble`.
`check` finds its order, and `reconstruct` or the SigPy App `PermLowRankRecon` gives the images. `plot`, `score`, `save`
and `load_result` deal with the result. `frame_operators` and `solve` are the forward model and the paper's solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, OrderWarning
from .version import __version__

if TYPE_CHECKING:
    from .api import check, plot, reconstruct, score, scramble
    from .io.grid_in_memory import scan_from_grid
    from .io.load import load
    from .io.results import load_result
    from .io.save import save
    from .model.linop import frame_operators
    from .recon.app import PermLowRankRecon, Progress
    from .recon.result import Result
    from .repair.finding import Finding
    from .scan import Geometry, Scan
    from .simulate.scan import Simulation, simulate_scan
    from .simulate.scramble import Scrambled
    from .solver.solve import Fit, solve

# SigPy takes a second to import, so each name is imported on first use.
_NAMES = {
    ".api": ("check", "plot", "reconstruct", "score", "scramble"),
    ".io.grid_in_memory": ("scan_from_grid",),
    ".io.load": ("load",),
    ".io.results": ("load_result",),
    ".io.save": ("save",),
    ".model.linop": ("frame_operators",),
    ".recon.app": ("PermLowRankRecon", "Progress"),
    ".recon.result": ("Result",),
    ".repair.finding": ("Finding",),
    ".scan": ("Geometry", "Scan"),
    ".simulate.scan": ("Simulation", "simulate_scan"),
    ".simulate.scramble": ("Scrambled",),
    ".solver.solve": ("Fit", "solve"),
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = [
    "Finding",
    "Fit",
    "Geometry",
    "InputError",
    "OrderWarning",
    "PermLowRankRecon",
    "Progress",
    "Result",
    "Scan",
    "Scrambled",
    "Simulation",
    "__version__",
    "check",
    "frame_operators",
    "load",
    "load_result",
    "plot",
    "reconstruct",
    "save",
    "scan_from_grid",
    "score",
    "scramble",
    "simulate_scan",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
