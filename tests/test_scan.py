import numpy as np
import pytest
from direct import gaussian, trajectory

import mri_permlrcs as pl

RNG = np.random.default_rng(0)
COORD = trajectory("free", RNG, (32, 24), frames=4, readouts=6)
KSP = gaussian(RNG, 4, 2, 6, 24)


def with_entry(array, value):
    changed = array.astype(np.result_type(array, np.float64))
    changed[1, 1, 2, 0] = value
    return changed


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ksp": KSP[0]}, "ksp must have shape"),
        ({"ksp": KSP[:0]}, "ksp must have shape"),
        ({"ksp": KSP.swapaxes(1, 2)}, "coord must have shape"),
        ({"ksp": 0 * KSP}, "only zeros"),
        ({"ksp": KSP.astype(str)}, "must hold numbers"),
        ({"ksp": with_entry(KSP, np.nan)}, r"NaN or infinity, first at index \(1, 1, 2, 0\)"),
        ({"ksp": with_entry(KSP, 1e60)}, "too large for single precision"),
        ({"coord": with_entry(COORD, np.inf)}, "coord holds NaN"),
        ({"coord": COORD + 0j}, "real numbers"),
        ({"coord": COORD / (32, 24)}, "cycles per pixel"),
        ({"coord": COORD / (32, 24) * 2 * np.pi}, "radians"),
        ({"coord": COORD * 4}, "check its units"),
        ({"coord": COORD + np.array([16, 12])}, "centre"),
        ({"img_shape": (32,)}, "2 or 3 whole numbers"),
        ({"img_shape": (32.5, 24)}, "2 or 3 whole numbers"),
        ({"img_shape": (32, 0)}, "at least 1"),
        ({"img_shape": (32, 10**6)}, "limit"),
        ({"mps": np.ones((3, 32, 24))}, "mps must have shape"),
        ({"present": np.ones((4, 5), bool)}, "present must be"),
        ({"noise": np.ones((3, 50))}, "noise must have shape"),
        ({"rank": 0}, "rank must be"),
        ({"rank": 5}, "number of frames"),
        ({"block_size": 2.5}, "block size must be"),
        ({"block_size": 7}, "readouts in a frame"),
        ({"unit": "line"}, "unit must be"),
        ({"operators": []}, "list of 4 SigPy Linops"),
        ({"operators": pl.frame_operators(COORD, (32, 24))}, "it must map"),
    ],
)
def test_bad_input_is_refused_before_any_work(changes, cause):
    with pytest.raises(pl.InputError, match=cause) as error:
        pl.PermLowRankRecon(**{"ksp": KSP, "coord": COORD, "img_shape": (32, 24)} | changes)
    assert "\n" not in str(error.value)


def test_a_shared_trajectory_serves_every_frame():
    assert np.array_equal(pl.Scan(KSP, COORD[0], (32, 24)).coord[3], COORD[0])


def test_readouts_of_zeros_are_absent():
    ksp = KSP.copy()
    ksp[2, :, 4] = 0
    assert np.argwhere(~pl.Scan(ksp, COORD, (32, 24)).present).tolist() == [[2, 4]]
