import subprocess
import sys

import mri_permlrcs as pl


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_help_loads_no_numerical_library():
    code = """
import sys
from mri_permlrcs.cli.main import main
try:
    main(["--help"])
except SystemExit:
    print("loaded:", [name for name in ("numpy", "scipy", "sigpy") if name in sys.modules])
"""
    assert python(code).endswith("loaded: []\n")


def test_a_deferred_module_loads_when_it_is_used():
    code = """
import sys
from mri_permlrcs.cli.startup import speed_up_imports
speed_up_imports()
import numpy, sigpy
print("scipy.stats" in sys.modules, sigpy.convolve(numpy.ones(2), numpy.ones(2)))
"""
    assert python(code) == "False [1. 2. 1.]\n"


def test_a_reconstruction_starts_without_numba():
    code = """
import sys
from mri_permlrcs.cli.startup import speed_up_imports
speed_up_imports()
import mri_permlrcs.recon.app, numpy
print("numba" in sys.modules, numpy.testing.assert_equal(1, 1))
"""
    assert python(code) == "False None\n"


def test_every_public_name_exists():
    assert [name for name in pl.__all__ if not hasattr(pl, name)] == []
