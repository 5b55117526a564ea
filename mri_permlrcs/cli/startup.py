"""Savings on start-up that only a process of our own may make."""

import atexit
import ctypes
import gc
import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import Any

# Modules that SigPy or SciPy import, and that a reconstruction never runs. Numba comes with the first three of SigPy's.
_UNUSED = (
    *(f"sigpy.{name}" for name in ("block", "interp", "thresh", "conv", "fourier", "wavelet")),
    *(f"numpy.{name}" for name in ("f2py", "testing")),
    *(f"scipy.{name}" for name in ("signal", "spatial.transform")),
)
# glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, in bytes.
_MALLOC_OPTIONS = {-1: 2**27, -2: 2**24, -3: 2**25}


class _Deferred(ModuleType):
    """Stands in for a module until one of its names is used."""

    def __getattr__(self, name: str) -> Any:
        if name == "__file__":  # `inspect` and `warnings` ask every module for it
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


def speed_up_imports() -> None:
    # Imports make many objects and no garbage, and at the exit none needs collecting.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    _keep_freed_memory()
    _open_without_running("sigpy")
    for name in _UNUSED:
        module = sys.modules.setdefault(name, _Deferred(name))
        if name.startswith("numpy."):  # NumPy would look for the attribute by importing it, without end
            setattr(import_module("numpy"), name.removeprefix("numpy."), module)


def _keep_freed_memory() -> None:
    """glibc would hand temporary arrays back to the system, and then fault every page of the next ones in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)) is not None:
        for option, size in _MALLOC_OPTIONS.items():
            mallopt(option, size)


def _open_without_running(package: str) -> None:
    """Let a package's modules be imported one by one. Its `__init__` runs when one of its own names is first used."""
    spec = None if package in sys.modules else find_spec(package)
    if spec is None or spec.loader is None:
        return
    module, loader = module_from_spec(spec), spec.loader

    def lookup(name: str) -> Any:
        child = f"{package}.{name}"
        if child in sys.modules or find_spec(child) is not None:
            return sys.modules.get(child) or import_module(child)
        del vars(module)["__getattr__"]
        loader.exec_module(module)
        return getattr(module, name)

    vars(module)["__getattr__"] = lookup
    sys.modules[package] = module
