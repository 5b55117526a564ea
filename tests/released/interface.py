"""What a program can rely on, as short statements by topic. A later release must still make each of them true.

It uses only public names, so the same code describes a release (see record.py) and the present package.
"""

import argparse
import csv
import inspect
import io
import json
from contextlib import redirect_stdout, suppress
from pathlib import Path
from unittest import mock

import numpy as np

import mri_permlrcs as pl
from mri_permlrcs.cli.main import main

SMALL = {"shape": (16, 20), "frames": 6, "coils": 2, "sampling": "full"}
TRIAL = ("-n", 10, "-q", 12, "-m", 10, "--rank", 1, "--block-size", 2, "--method", "default", "--max-iter", 3)


def run(*arguments):
    """What the command prints."""
    with redirect_stdout(io.StringIO()) as output:
        status = main(list(map(str, arguments)))
    assert status in (0, 1), f"{arguments} failed"
    return output.getvalue()


def parameters(function):
    found, required = [], []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        kind = parameter.kind.description
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        found.append(f"{parameter.name}{default}: {kind}" + f" {place}" * kind.startswith("positional"))
        if not default and not kind.startswith("variadic"):
            required.append(parameter.name)
    return [*found, f"requires only: {', '.join(required)}"]


def names():
    topics = {"names": sorted(pl.__all__)}
    for name in pl.__all__:
        item = getattr(pl, name)
        if inspect.isclass(item):
            bases = [base for base in item.__mro__[1:-1] if not base.__module__.startswith(pl.__name__)]
            topics[f"{name} is"] = [base.__name__ for base in bases]
        if callable(item) and not (inspect.isclass(item) and issubclass(item, Exception)):
            topics[f"{name}()"] = parameters(item)
    return {topic: statements for topic, statements in topics.items() if statements}


def objects():
    simulation = pl.simulate_scan(**SMALL)
    result = pl.reconstruct(simulation.scan, max_iter=2, show_pbar=False)
    A = np.random.default_rng(0).standard_normal((8, 6, 3))
    fit = pl.solve(A.sum(axis=2), A, rank=1, block_size=1)
    returned = {
        "scan": simulation.scan,
        "geometry": result.geometry,
        "simulation": simulation,
        "result": result,
        "finding": pl.check(simulation.scan),
        "fit": fit,
    }
    topics = {
        "fit.history[0]": list(fit.history[0]._fields),
        "result.settings": list(result.settings),
        "simulation.score() returns": list(simulation.score(result)),
    }
    for label, item in returned.items():
        topics[label] = [name for name in dir(item) if not name.startswith("_")]
        methods = {name: getattr(item, name) for name in topics[label] if callable(getattr(item, name))}
        topics |= {f"{label}.{name}()": parameters(method) for name, method in methods.items()}
    return topics


def commands():
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse,
        suppress(SystemExit),
    ):
        main([])
    parser = parse.call_args.args[0]
    (subparsers,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    flags = [flag for action in parser._actions for flag in action.option_strings]
    return {"mri-permlrcs": [*flags, *subparsers.choices]} | {
        name: _arguments(command) for name, command in subparsers.choices.items()
    }


def _arguments(parser):
    found, required = [], []
    for action in parser._actions:
        spellings = action.option_strings or [action.dest.upper()]
        takes = {None: 1, "?": "0 or 1", "+": "1 or more"}.get(action.nargs, action.nargs)
        default = "" if action.nargs == 0 or action.default is None else f", default {action.default}"
        found += [f"{spelling} takes {takes}{default}" for spelling in spellings]
        found += [f"{spellings[-1]} may be {choice}" for choice in action.choices or ()]
        required += spellings[-1:] * action.required
    return [*found, f"requires only: {', '.join(required)}"]


def scan_outputs():
    """Writes to the working folder."""
    run("simulate", "-o", "a.npz", "--shape", 16, 20, "--frames", 6, "--coils", 2, "--sampling", "full")
    with np.load("a.npz") as scan:
        np.save("slices.npy", [scan["ksp"]] * 2)
    slices = ("slices.npy", "--axes", "slice,frame,coil,ky,readout")
    run("recon", "a.npz", "-o", "result.npz", "--quick")
    run("recon", *slices, "-o", "stack.nii", "--quick", "--no-repair")
    run("repair", *slices, "-o", "fixed.npy", "--per-frame")
    sidecar = json.loads(Path("result.npz.json").read_text())
    return {
        "check --json": list(json.loads(run("check", "a.npz", "--json"))),
        "sidecar": list(sidecar),
        "sidecar settings": list(sidecar["settings"]),
        "sidecar of a stack": list(json.loads(Path("stack.json").read_text())),
        "repair's table": _columns("fixed.npy.csv"),
        "scan .npz": _arrays("a.npz"),
        "truth .npz": _arrays("a.truth.npz"),
        "result .npz": _arrays("result.npz"),
    }


def gaussian_outputs():
    """Writes to the working folder."""
    with mock.patch.object(Path, "unlink"):  # keeps the journal, as an interruption does
        run("gaussian", "runtime", *TRIAL)
    run("gaussian", "phase", *TRIAL, "--trials", 1)
    entry = json.loads(Path("runtime.unfinished.jsonl").read_text())
    return {
        "runtime.csv": _columns("runtime.csv"),
        "phase.csv": _columns("phase.csv"),
        "journal": list(entry),
        "journal's trial": list(entry["trial"]),
        "journal's outcome": list(entry["outcome"]),
    }


def _columns(path):
    with open(path) as file:
        return next(csv.reader(file))


def _arrays(path):
    with np.load(path) as file:
        return list(file)


SECTIONS = {section.__name__: section for section in (names, objects, commands, scan_outputs, gaussian_outputs)}


def broken(released, present):
    """The release's statements that no longer hold."""
    return [
        f"{topic}: {statement}"
        for topic, statements in released.items()
        for statement in statements
        if statement not in present.get(topic, ())
    ]


def digest(simulation):
    """For each array its shape, its norm and a projection, which together show any change beyond rounding."""
    scan, clean = simulation.scan, simulation.clean
    arrays = {"ksp": scan.ksp, "coord": scan.coord, "clean.ksp": clean.ksp, "clean.coord": clean.coord}
    arrays |= {name: getattr(simulation, name) for name in ("img", "mps", "perm", "reversed", "offset")}
    digests = {}
    for name, array in arrays.items():
        values = np.ravel(array).astype(complex)
        projection = values @ np.exp(1j * np.arange(values.size) ** 2.0)
        numbers = (np.linalg.norm(values), projection.real, projection.imag)
        digests[name] = [list(np.shape(array)), *(float(f"{number:.7g}") for number in numbers)]
    return digests
