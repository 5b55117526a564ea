import csv

import pytest
from PIL import Image

from mri_permlrcs.cli.main import main
from mri_permlrcs.gaussian import sweeps
from mri_permlrcs.solver.methods import METHODS

PHASE = "phase --method paper default --rank 1 4 --block-size 2 12 --trials 2 --max-iter 200"


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gaussian(arguments):
    return main(["gaussian", *arguments.split(), "-n", "20", "-q", "40", "-m", "24"])


def read(path, *, without=()):
    with open(path, newline="") as file:
        return [{key: value for key, value in row.items() if key not in without} for row in csv.DictReader(file)]


def test_solve_prints_each_draw(capsys):
    assert gaussian("--rank 2 --block-size 7 --complex --snr 30 --estimate-rank --trials 2") == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 2 and all("24 of 24 rows right, rank estimated as 2" in line for line in lines)


def test_runtime_has_a_curve_for_every_method(tmp_path):
    assert gaussian("runtime --rank 1 --block-size 2") == 0
    last = {row["method"]: float(row["distance"]) for row in read("runtime.csv")}
    assert last.keys() == METHODS.keys() and max(last.values()) < 1e-10
    with Image.open("runtime.png") as image:
        assert image.width > 500
    assert gaussian("runtime --rank 1 --block-size 2") == 2
    assert gaussian("runtime --rank 1 --method default --force") == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["runtime.csv", "runtime.png"]


def test_an_interrupted_sweep_resumes_to_the_same_table(tmp_path, monkeypatch):
    run_trial, ran = sweeps.run_trial, []

    def interrupt_the_sixth(trial):
        ran.append(trial)
        if len(ran) == 6:
            raise KeyboardInterrupt
        return run_trial(trial)

    with monkeypatch.context() as patch:
        patch.setattr(sweeps, "run_trial", interrupt_the_sixth)
        assert gaussian(PHASE) == 130
        (journal,) = tmp_path.iterdir()
        journal.write_bytes(journal.read_bytes()[:-40])
        assert gaussian(PHASE) == 0
    assert ran[6:8] == ran[4:6] and len(ran) == 18 and not journal.exists()

    assert gaussian(PHASE + " -o parallel.png --jobs 2") == 0
    inexact = ("median_seconds", "median_distance")
    assert read("phase.csv", without=inexact) == read("parallel.csv", without=inexact)
    recovered = {(row["method"], row["rank"], row["block_size"]): row["recovered"] for row in read("phase.csv")}
    assert (recovered["paper", "1", "2"], recovered["paper", "4", "12"]) == ("2", "0")
    assert recovered["default", "1", "12"] == "2"


@pytest.mark.parametrize(("text", "message"), [('{"format_version": 2}', "newer"), ("notes", "no record of trials")])
def test_a_journal_that_is_not_ours_is_left_alone(tmp_path, capsys, text, message):
    journal = tmp_path / "phase.unfinished.jsonl"
    journal.write_text(text)
    assert gaussian(PHASE) == 2
    assert message in capsys.readouterr().err and journal.read_text() == text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--rank 21", "rank 21"),
        ("phase --block-size 2 25", "block size 25"),
        ("--trials 0", "--trials"),
        ("--seed -1", "seed"),
        ("phase --snr nan", "SNR"),
        ("--method paper --estimate-rank", "only the default"),
        ("runtime --rank 1 2", "one rank"),
        ("runtime -o figure.pdf", ".png"),
        ("phase -o absent/figure.png", "no folder"),
        ("-o figure.png", "runtime and phase"),
    ],
)
def test_bad_input_is_one_line_and_no_file(tmp_path, capsys, arguments, message):
    assert gaussian(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not list(tmp_path.iterdir())
