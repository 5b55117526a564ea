import runpy
from pathlib import Path

from order_scans import clean

import mri_permlrcs as pl

main = runpy.run_path(str(Path(__file__).parents[2] / "recon_scripts" / "benchmarks/order.py"))["main"]


def test_clean_scans(capsys):
    main(["clean", "--count", "3", "--side", "32"])
    assert "moved in 0 of 3" in capsys.readouterr().out


def test_a_scan_of_ones_own(tmp_path, capsys):
    pl.save(tmp_path / "mine.npz", clean("lines"))
    main(["shuffle", str(tmp_path / "mine.npz"), "--seeds", "1"])
    assert "| mine | 0 | 100 | 100 | 0 of 12 | 0.00 |" in capsys.readouterr().out
