import subprocess
import sys
from itertools import permutations, product

import numpy as np
import pytest

from mri_permlrcs.solver.permutation import best_permutation, block_slices, random_permutation, unpermute


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 2), (2, 7, 9)])
@pytest.mark.parametrize("seed", range(3))
def test_assignment_equals_brute_force(shape, complex_values, seed):
    rng = np.random.default_rng(seed)
    y, predicted = rng.normal(size=(2, *shape)) + (1j * rng.normal(size=(2, *shape)) if complex_values else 0)
    candidates = [[*first, *last] for first, last in product(permutations(range(4)), permutations(range(4, 7)))]
    best = min(candidates, key=lambda perm: np.linalg.norm(y - predicted[:, perm]))
    assert best_permutation(y, predicted, 4).tolist() == best


def test_a_tie_leaves_the_order_alone():
    assert best_permutation(np.ones((3, 6)), np.ones((3, 6)), 4).tolist() == list(range(6))


def test_the_last_block_may_be_short():
    assert block_slices(7, 3) == [slice(0, 3), slice(3, 6), slice(6, 7)]


def test_random_permutations_are_all_the_local_ones():
    rng = np.random.default_rng(0)
    drawn = {tuple(random_permutation(5, 3, rng)) for _ in range(200)}
    assert drawn == {first + last for first, last in product(permutations(range(3)), permutations((3, 4)))}


def test_unpermute_moves_whole_runs_back():
    true, perm = np.arange(24).reshape(2, 4, 3), np.array([1, 2, 3, 0])
    assert np.array_equal(unpermute(true[:, perm].reshape(2, 12), perm), true.reshape(2, 12))


def test_assignment_does_not_import_sigpy():
    code = "import sys, mri_permlrcs.solver.permutation; sys.exit('sigpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
