import json
from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytest
from order_scans import backwards, clean, local_permutation, stored_as

from mri_permlrcs.repair.finding import Finding
from mri_permlrcs.repair.start.chains import Chains
from mri_permlrcs.repair.start.evidence import Evidence
from mri_permlrcs.repair.start.moves import assign
from mri_permlrcs.repair.start.patterns import named_orders, smallest_block
from mri_permlrcs.repair.start.rules import retreat
from mri_permlrcs.repair.start.stretch import Stretch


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
    assert (values["moved_count"], values["perm"][:3], values["format_version"]) == (5, [1, 2, 0], 1)


def test_assignment_with_directions_against_brute_force():
    worth = np.random.default_rng(0).normal(size=(4, 8))
    every = [np.array(order) + turns for order in permutations(range(4)) for turns in product((0, 4), repeat=4)]
    np.testing.assert_array_equal(assign(worth), max(every, key=lambda sources: worth[range(4), sources].sum()))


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
    settled = retreat(sources, np.arange(9), sure)
    assert sorted(settled) == list(range(9))
    np.testing.assert_array_equal(settled[sure], sources[sure])
    for stored in sources[~sure]:
        assert sure[stored] or settled[stored] == stored


@pytest.mark.parametrize("sampling", ["radial", "lines"])
def test_a_slot_never_predicts_itself(sampling):
    stretch = Stretch.of(clean(sampling), slice(None), slice(None))
    evidence = Evidence(stretch.signals(stretch.readouts), np.arange(stretch.places.slots))
    emptied = np.where(evidence.sources == 5, -1, evidence.sources)
    np.testing.assert_array_equal(evidence.predict(emptied)[5], evidence.predictions[5])
    assert (evidence.predict(emptied) != evidence.predictions).any()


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
