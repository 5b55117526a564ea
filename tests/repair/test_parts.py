import json
from dataclasses import replace
from itertools import combinations, permutations, product

import numpy as np
import pytest
from order_scans import backwards, clean, local_permutation, stored_as

from mri_permlrcs.repair.chains import Chains
from mri_permlrcs.repair.finding import Finding
from mri_permlrcs.repair.judge import Fit
from mri_permlrcs.repair.part import Part
from mri_permlrcs.repair.patterns import named_orders, smallest_block
from mri_permlrcs.repair.placement import retreat
from mri_permlrcs.repair.prior import STORED, Prior, description
from mri_permlrcs.repair.start.growth import _choices
from mri_permlrcs.repair.start.tour import exchange_odds


@pytest.mark.parametrize("offset", [-1, 0, 1])
def test_restore_undoes_the_documented_error(offset):
    scan = clean("lines")
    perm, mask = local_permutation(12, 4), np.arange(12) % 3 == 0
    finding = replace(Finding.unchecked(scan), perm=perm, reversed=mask, offset=offset)
    np.testing.assert_array_equal(finding.restore(backwards(stored_as(scan, perm), mask, offset)).ksp, scan.ksp)


def test_the_words_and_the_json_follow_the_fields():
    finding = replace(Finding.unchecked(clean("lines")), perm=np.r_[1, 2, 0, 3:9, 10, 9, 11], verdict="misordered")
    assert "5 of 12 readouts (0-2, 9-10)" in finding.describe()
    values = json.loads(json.dumps(finding.to_dict()))
    assert (values["moved_count"], values["perm"][:3], values["format_version"]) == (5, [1, 2, 0], 2)


def test_the_beam_gives_the_probabilities_of_brute_force():
    rng = np.random.default_rng(0)
    pairs, cost = rng.normal(size=(4, 4)), rng.random((4, 4))
    every = np.array(list(permutations(range(4))))
    odds = np.exp(pairs[every[:, :-1], every[:, 1:]].sum(1) - cost[range(4), every].sum(1))

    def score(place, beams, free):
        return pairs[beams[:, place - 1, None], free] * (place > 0)

    choices = list(_choices(score, cost, np.arange(4), width=24))
    assert [readout for _, readout, _ in choices] == every[odds.argmax()].tolist()
    assert choices[0][2] == pytest.approx(odds[every[:, 0] == choices[0][1]].sum() / odds.sum())


def test_the_odds_of_exchanged_runs_against_brute_force():
    worth, ring, odds = np.random.default_rng(0).normal(size=(7, 7)), np.arange(7), np.zeros(7)
    for start, middle, stop in combinations(range(1, 8), 3):
        other = np.r_[:start, middle:stop, start:middle, stop:7]
        odds[other != ring] += np.exp(worth[other, np.roll(other, -1)].sum() - worth[ring, np.roll(ring, -1)].sum())
    np.testing.assert_allclose(exchange_odds(worth), odds)


@pytest.mark.parametrize("block", [4, 48])
def test_within_shuffled_blocks_no_place_is_likelier(block):
    scan = clean("fixed-radial", readouts=48)
    prior = Prior.of(Part.of(scan, slice(0, scan.frames), slice(0, 48)), None)
    cost, blocks = prior.given(local_permutation(48, block)).matrix(STORED), np.arange(48) // block
    np.testing.assert_array_equal(cost == 0, blocks[:, None] == blocks)
    np.testing.assert_array_equal(prior.given(np.r_[1, 0, 2:48]).matrix(STORED), prior.matrix(STORED))


def test_a_deeper_shuffle_needs_more_evidence():
    costs = [description(local_permutation(146, block)[None]) for block in (1, 2, 4, 16, 73)]
    assert costs[0] == 0
    assert (np.diff(costs) > 20).all()


def test_chain_search_against_brute_force():
    rng = np.random.default_rng(0)
    joined = np.array([np.arange(6) >= lag for lag in (1, 2)]).reshape(2, 1, 2, 3)
    chains = Chains(rng.normal(size=(1, 2, 3, 3)), rng.normal(size=(2, 1, 2, 6, 3)), joined)
    every = [np.array([blocks]) for blocks in product(permutations(range(3)), repeat=2)]
    np.testing.assert_array_equal(chains.best(), max(every, key=lambda order: chains.of(order).sum()))


@pytest.mark.parametrize("seed", range(20))
def test_an_unsure_readout_moves_only_if_a_sure_one_takes_its_place(seed):
    rng = np.random.default_rng(seed)
    sources, sure = rng.permutation(9), rng.random(9) < 0.4
    settled = retreat(sources, np.arange(9), sure.astype(float))
    assert sorted(settled) == list(range(9))
    np.testing.assert_array_equal(settled[sure], sources[sure])
    for stored in sources[~sure]:
        assert sure[stored] or settled[stored] == stored


@pytest.mark.parametrize("sampling", ["radial", "lines", "full"])
@pytest.mark.parametrize("held_out", ["slot", "frame"])
def test_what_is_held_out_never_predicts_itself(sampling, held_out):
    scan = clean(sampling)
    part = Part.of(scan, slice(0, scan.frames), slice(0, scan.readouts))
    fit = Fit(getattr(part, f"by_{held_out}"), np.arange(scan.readouts))
    where = np.s_[5] if held_out == "slot" else np.s_[:, 5]
    emptied = fit.values.copy()
    emptied[where] = 0
    np.testing.assert_array_equal(fit.predictor.predict(emptied)[where], fit.predictions[where])
    assert (fit.predictor.predict(emptied) != fit.predictions).any()
    assert np.median(fit.correlation) > 0.7


@pytest.mark.parametrize("sampling", ["radial", "lines", "full"])
def test_one_place_is_predicted_as_it_is_among_all(sampling):
    scan = clean(sampling)
    part = Part.of(scan, slice(0, scan.frames), slice(0, scan.readouts))
    fit = Fit(part.by_slot, local_permutation(scan.readouts, 3))
    alone = fit.predictor.predict_one(6, fit.sources[None], part.by_slot.values)[0]
    np.testing.assert_allclose(alone, fit.predictions[6], atol=1e-5)


@pytest.mark.parametrize("readouts", [1, 2, 7, 48])
def test_named_orders_are_distinct_permutations(readouts):
    orders = [tuple(order) for order in named_orders(readouts).values()]
    assert all(sorted(order) == list(range(readouts)) for order in orders)
    assert len({*orders, tuple(range(readouts))}) == len(orders) + 1


@pytest.mark.parametrize(
    ("perm", "size"), [([0, 1, 2], None), ([1, 0, 2, 4, 3], 3), ([0, 2, 1, 3], 3), ([3, 1, 2, 0], 4), ([1, 0, 2], 2)]
)
def test_smallest_block(perm, size):
    assert smallest_block(np.array(perm)) == size
