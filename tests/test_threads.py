import pytest

from mri_permlrcs.threads import split, thread_map


@pytest.mark.parametrize(("length", "most"), [(0, None), (1, None), (7, None), (25, 4), (8, 1)])
def test_parts_cover_the_range_once(length, most):
    parts = [range(length)[part] for part in split(length, most)]
    assert [i for part in parts for i in part] == list(range(length))
    assert all(0 < len(part) <= (most or length) for part in parts)


def test_nested_maps_keep_their_order_and_finish(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    table = thread_map(lambda row: thread_map(lambda column: row * column, range(4)), range(5))
    assert table == [[row * column for column in range(4)] for row in range(5)]
