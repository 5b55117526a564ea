"""Every command and snippet of the README and the manual runs, and prints what the page says.

A page is run from top to bottom in a folder of its own. A `text` block states the output of the block before it, with
"..." for anything, and its decimal numbers may be a third off. A command's comment may state its exit status or the
files that it writes. Benchmarks, and commands whose comment says that they take minutes or days, are only parsed.
.ci/run itself installs the package, runs the tests and runs the demo.
"""

import argparse
import glob
import pickle
import re
import runpy
import shlex
import shutil
import socket
import sys
from contextlib import ExitStack
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from manual import own_data

import mri_permlrcs as pl
from mri_permlrcs.cli.main import main
from mri_permlrcs.recon import app, pipeline
from mri_permlrcs.repair import search
from mri_permlrcs.simulate import source
from mri_permlrcs.simulate.recipe import read_recipe

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", "datasets/README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
FROM_NOTHING = ("README.md", "docs/tutorial.md")  # these get no files and no names
LEFT_TO_CI = ("python3 -m venv", ".venv/bin/pip install", ".venv/bin/python -m pytest", ".venv/bin/mri-permlrcs demo")
DECIMAL = r"\d+\.\d+"

pytestmark = pytest.mark.filterwarnings("ignore::mri_permlrcs.OrderWarning")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S)


def is_as_stated(output, stated):
    stated, output = " ".join(stated.split()), " ".join(output.split())
    pieces = re.split(rf"(\.\.\.|{DECIMAL})", stated)
    pattern = [".*" if p == "..." else f"({DECIMAL})" if re.fullmatch(DECIMAL, p) else re.escape(p) for p in pieces]
    if not (found := re.fullmatch("".join(pattern).replace(r"\ .*", ".*").replace(r".*\ ", ".*"), output)):
        return False
    pairs = zip(found.groups(), re.findall(DECIMAL, stated), strict=True)
    return all(float(a) == pytest.approx(float(b), rel=0 if b == "1.0" else 1 / 3) for a, b in pairs)


@pytest.fixture(scope="module")
def reader_s_data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    return folder, own_data.write_files(folder)


def once(function):
    """Many pages check or reconstruct the same samples with the same options, which needs doing only once."""
    returned, usual = {}, {"unit": "readout", "per_frame": False, "repair": True, "refine": True}

    def remembered(scan, *, show_pbar=False, **options):
        given = {name: value for name, value in options.items() if value != usual.get(name)}
        key = pickle.dumps([scan.ksp.tobytes(), scan.coord.tobytes(), scan.img_shape, sorted(given.items())])
        if key not in returned:
            returned[key] = function(scan, show_pbar=False, **options)
        return returned[key]

    return remembered


@pytest.fixture(scope="module", autouse=True)
def _less_work():
    """The default phantom is small."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "check", once(search.check))
        patch.setattr(pipeline, "check", search.check)
        patch.setattr(app, "reconstruct_quietly", once(app.reconstruct_quietly))
        patch.setattr(source, "DEFAULT_SHAPE", (40, 40))
        patch.setattr(source, "DEFAULT_FRAMES", 6)
        yield


class Shell:
    """Runs all in this process. Dask parses its own commands, and their cluster gets a free port of this machine."""

    def __init__(self, monkeypatch, background):
        self.monkeypatch, self.background = monkeypatch, background
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = str(free.getsockname()[1])

    def run(self, block):
        for line in block.replace("\\\n", " ").replace("8786", self.port).splitlines():
            commands, _, comment = line.partition(" # ")
            for command in commands.split(" && "):
                if command.strip() and not command.startswith(LEFT_TO_CI):
                    words = [name for word in shlex.split(command) for name in sorted(glob.glob(word)) or [word]]
                    self._command(words[0], words[1:], comment)

    def _command(self, program, arguments, comment):
        if program == "mkdir":
            Path(*arguments).mkdir()
        elif program == "dask" and arguments.pop() == "&":
            self._dask(*arguments)
        elif program == "python" and arguments[0].startswith("recon_scripts/benchmark"):
            assert Path(arguments[0]).is_file()
        elif program == "python":
            self.monkeypatch.setattr(sys, "argv", arguments)
            runpy.run_path(arguments[0], run_name="__main__")
        elif program != "mri-permlrcs":
            pytest.fail(f"this test cannot run {program}")
        elif re.search("takes (minutes|days)", comment):
            self._parse(arguments)
        else:
            stated = re.findall(r"exit status (\d)", comment) or ["0", "1" * (arguments[0] == "check")]
            assert str(main(arguments)) in stated, arguments
            for name in re.findall(r"(?:writes|in) (?:the table )?(\w+\.[\w.]*\w)", comment):
                assert Path(name).is_file(), name

    def _dask(self, role, *arguments):
        command = pytest.importorskip(f"distributed.cli.dask_{role}").main
        given = command.make_context(role, list(arguments)).params
        if role == "scheduler":
            from distributed import LocalCluster

            address = {"protocol": "tcp://", "host": given["host"], "scheduler_port": int(given["port"])}
            cluster = LocalCluster(
                n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None, **address
            )
            self.background.enter_context(cluster)

    def _parse(self, arguments):
        real = argparse.ArgumentParser.parse_args
        with self.monkeypatch.context() as patch:
            patch.setattr(argparse.ArgumentParser, "parse_args", lambda *given: sys.exit(real(*given) and None))
            with pytest.raises(SystemExit) as stop:
                main(arguments)
        assert stop.value.code is None, arguments


@pytest.mark.parametrize("page", PAGES)
def test_the_page_runs_as_typed(page, request, tmp_path, monkeypatch, capsys):
    names = {}
    if page not in FROM_NOTHING:
        folder, arrays = request.getfixturevalue("reader_s_data")
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
        names = {"pl": pl, **arrays}
    for name in ("recon_scripts", "datasets"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert blocks(page), "a page needs an example"
    with ExitStack() as background:
        background.callback(plt.close, "all")
        shell, output = Shell(monkeypatch, background), ""
        for language, block in blocks(page):
            if language == "sh":
                shell.run(block)
            elif language == "python":
                exec(compile(block, page, "exec"), names)
            elif language == "toml":
                Path("recipe.toml").write_text(block)
                assert read_recipe(Path("recipe.toml"))
            else:
                assert language == "text" and is_as_stated(output, block), f"stated:\n{block}printed:\n{output}"
            output = capsys.readouterr().out


@pytest.mark.parametrize(
    ("output", "same"),
    [("a 2.1% of 4 b", True), ("a 3.1% of 4 b", False), ("a 2.0% of 5 b", False), ("a 2.0% of 4", True)],
)
def test_a_wrong_statement_is_noticed(output, same):
    assert is_as_stated(output, "a 2.0% of 4 ...") == same


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https:)([^)\s]+)\)", (ROOT / page).read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], link
