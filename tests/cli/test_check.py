import json

import numpy as np
import pytest
from matplotlib.image import imread
from order_scans import backwards, clean, local_permutation, stored_as

import mri_permlrcs as pl
from mri_permlrcs.cli.main import main

PERM = local_permutation(12, 4)


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pl.save("good.npz", clean("lines"))
    pl.save("bad $x^$.npz", stored_as(clean("lines"), PERM))


def test_a_good_scan_exits_with_0(capsys):
    assert main(["check", "good.npz"]) == 0
    assert capsys.readouterr().out.startswith("In order.")


def test_json_and_exit_1(capsys):
    assert main(["check", "bad $x^$.npz", "--json"]) == 1
    found = json.loads(capsys.readouterr().out)
    assert (found["verdict"], found["perm"], found["block_size"]) == ("misordered", PERM.tolist(), 4)


def test_several_scans_share_a_figure_that_is_not_overwritten(capsys):
    pl.save("frames.npz", backwards(clean("lines"), np.arange(8)[:, None] % 2 == 1))
    command = ["check", "good.npz", "bad $x^$.npz", "frames.npz", "--figure", "order.png"]
    assert main(command) == 1
    assert len(capsys.readouterr().out.splitlines()) == 3
    height, width, _ = imread("order.png").shape
    assert height > width
    assert main(command) == 2
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize("options", [["--block-size", "13"], ["--figure", "order.txt"], ["--figure", "no/order.png"]])
def test_bad_options_give_one_line(options, capsys):
    assert main(["check", "good.npz", *options]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
