import numpy as np
import pytest

import mri_permlrcs as pl
from mri_permlrcs.simulate.score import score

TRUTH = np.random.default_rng(0).random((3, 9, 11))


def test_scale_and_phase_do_not_count():
    scores = score({"img": TRUTH}, {"img": TRUTH * 40j})
    assert scores == pytest.approx({"error": 0, "moving_error": 0, "ssim": 1}, abs=1e-6)


def test_error_and_ssim_match_their_definitions():
    img = TRUTH + np.random.default_rng(1).random(TRUTH.shape)
    (factor,), (squares,), *_ = np.linalg.lstsq(img.reshape(-1, 1), TRUTH.ravel())
    padded = np.pad([TRUTH, factor * img], [(0, 0), (0, 0), (3, 3), (3, 3)], mode="symmetric") / TRUTH.max()
    similarities = []
    for frame, y, x in np.ndindex(TRUTH.shape):
        windows = padded[:, frame, y : y + 7, x : x + 7].reshape(2, -1)
        (a, b), covariance = windows.mean(axis=1), np.cov(windows, bias=True)
        luminance = (2 * a * b + 1e-4) / (a * a + b * b + 1e-4)
        similarities.append(luminance * (2 * covariance[0, 1] + 9e-4) / (np.trace(covariance) + 9e-4))
    scores = score({"img": TRUTH}, {"img": img})
    assert scores["error"] == pytest.approx(np.sqrt(squares) / np.linalg.norm(TRUTH), rel=1e-5)
    assert scores["ssim"] == pytest.approx(np.mean(similarities), rel=1e-5)


def test_moving_error_exposes_temporal_blur():
    truth = np.ones((4, 40, 40))
    truth[::2, :2, :2] = 0
    scores = score({"img": truth}, {"img": np.broadcast_to(truth.mean(axis=0), truth.shape)})
    assert scores["error"] < 0.03
    assert scores["moving_error"] == pytest.approx(np.sqrt(0.5), rel=1e-3)


def test_a_readout_needs_the_right_place_and_direction():
    truth = {"img": TRUTH, "perm": [1, 0, 2, 3], "reversed": [False, False, False, True]}
    assert score(truth, {"img": TRUTH, "perm": [0, 1, 2, 3]})["readouts_right"] == 0.25
    assert score(truth, truth | {"perm": [truth["perm"]] * 3})["readouts_right"] == 1


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        ({}, "holds no img"),
        ({"img": TRUTH[1:]}, "has shape"),
        ({"img": TRUTH, "perm": [0]}, "different scans"),
        ({"img": TRUTH, "perm": [[0, 1]] * 2}, "different scans"),
    ],
)
def test_a_result_of_another_scan_is_refused(result, cause):
    with pytest.raises(pl.InputError, match=cause):
        score({"img": TRUTH, "perm": [[0, 1]] * 3}, result)
