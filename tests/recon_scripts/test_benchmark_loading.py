import runpy
import sys
from pathlib import Path


def test_the_benchmark_loads_every_format(monkeypatch, capsys):
    monkeypatch.setattr(
        sys, "argv", ["benchmarks/loading.py", "--acquisitions", "400", "--coils", "2", "--samples", "16"]
    )
    runpy.run_path(str(Path(__file__).parents[2] / "recon_scripts" / "benchmarks/loading.py"), run_name="__main__")
    assert capsys.readouterr().out.count("| 400 |") == 4
