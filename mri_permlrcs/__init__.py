"""Find and repair ordering errors in dynamic MRI k-space, and reconstruct the series."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, OrderWarning
from .version import __version__

if TYPE_CHECKING:
    from .io.load import load
    from .io.save import save
    from .mri.app import PermLowRankRecon, reconstruct
    from .mri.linop import frame_operators
    from .mri.order.search import check
    from .mri.scan import Scan
    from .simulate.scan import simulate_scan
    from .solver.solve import solve

# SigPy takes a second to import, so each name is imported on first use.
_MODULES = {
    "PermLowRankRecon": ".mri.app",
    "Scan": ".mri.scan",
    "check": ".mri.order.search",
    "frame_operators": ".mri.linop",
    "load": ".io.load",
    "reconstruct": ".mri.app",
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
