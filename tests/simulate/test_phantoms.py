import numpy as np
import pytest

import mri_permlrcs as pl
from mri_permlrcs.simulate.choices import PHANTOM_NAMES


def curves(phantom):
    simulation = pl.simulate_scan(phantom, shape=(64, 64), frames=24, coils=1)
    return {name: np.abs(simulation.img)[:, mask].mean(axis=1) for name, mask in simulation.regions.items()}


@pytest.mark.parametrize("phantom", PHANTOM_NAMES)
@pytest.mark.parametrize(("shape", "frames"), [((8, 8), 1), ((31, 20), 5)])
def test_any_size(phantom, shape, frames):
    simulation = pl.simulate_scan(phantom, shape=shape, frames=frames, coils=1)
    assert simulation.img.shape == (frames, *shape)
    assert np.abs(simulation.img).max() == pytest.approx(1)
    assert all(mask.shape == shape and mask.any() for mask in simulation.regions.values())


@pytest.mark.parametrize("phantom", ["heart", "perfusion"])
def test_low_rank_only_on_request(phantom):
    def beyond_rank_4(rank):
        img = pl.simulate_scan(phantom, shape=(48, 48), frames=24, coils=1, rank=rank).img
        values = np.linalg.svd(img.reshape(24, -1), compute_uv=False)
        return np.linalg.norm(values[4:]) / np.linalg.norm(values)

    assert 0.01 < beyond_rank_4(None) < 0.2
    assert beyond_rank_4(4) < 1e-5


def test_the_ventricle_empties_and_fills():
    blood = curves("heart")["left ventricle"]
    assert 6 <= blood.argmin() <= 10
    assert blood.min() < 0.8 * blood[0] and blood[22] > 0.95 * blood[0]


def test_the_bolus_passes_through_the_heart_in_order():
    uptake = curves("perfusion")
    assert uptake["right ventricle"].argmax() < uptake["left ventricle"].argmax() < uptake["myocardium"].argmax()
    assert uptake["defect"].max() < 0.8 * uptake["myocardium"].max()


def test_myocardium_decays_with_its_t2():
    signal = curves("relaxation")["myocardium"][:8]
    slope = np.polyfit(np.arange(8) * 0.2 / 24, np.log(signal), 1)[0]
    assert -1 / slope == pytest.approx(0.048, rel=0.2)
