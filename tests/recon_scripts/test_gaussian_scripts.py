import runpy
import sys
from pathlib import Path

SCRIPTS = Path(__file__).parents[2] / "recon_scripts"


def test_validate(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(SCRIPTS / "validate.py", run_name="__main__")
    assert capsys.readouterr().out.count("60 of 60 rows right; converged") == 2
    assert (tmp_path / "validate.png").is_file()


def test_benchmark_brings_both_methods_to_the_target(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["benchmarks/gaussian.py", "--quick", "--repeats", "1"])
    runpy.run_path(SCRIPTS / "benchmarks/gaussian.py", run_name="__main__")
    assert "times faster" in capsys.readouterr().out
