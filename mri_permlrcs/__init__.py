"""Find and repair ordering errors in dynamic MRI k-space, and reconstruct the series."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, OrderWarning
from .version import __version__

if TYPE_CHECKING:
    from .io.load import load
    from .io.save import save
    from .model.linop import frame_operators
    from .recon.app import PermLowRankRecon, reconstruct
    from .repair.search import check
    from .scan import Scan
    from .simulate.scan import simulate_scan
    from .solver.solve import solve

# SigPy takes a second to import, so each name is imported on first use.
_MODULES = {
    "PermLowRankRecon": ".recon.app",
    "Scan": ".scan",
    "check": ".repair.search",
    "frame_operators": ".model.linop",
    "load": ".io.load",
    "reconstruct": ".recon.app",
    "save": ".io.save",
    "simulate_scan": ".simulate.scan",
    "solve": ".solver.solve",
}

__all__ = [
    "InputError",
    "OrderWarning",
    "PermLowRankRecon",
    "Scan",
    "__version__",
    "check",
    "frame_operators",
    "load",
    "reconstruct",
    "save",
    "simulate_scan",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
