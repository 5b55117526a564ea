"""Trials on Gaussian problems, and sweeps of them that resume after an interruption."""

import json
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..executors import completed
from ..solver.methods import METHODS
from ..solver.solve import solve
from .problem import gaussian_problem, subspace_distance
from .trial import FORMAT_VERSION, Outcome, Trial

_ENTRY_START = b'{"format_version":'


def run_trial(trial: Trial) -> Outcome:
    """Draw a problem, solve it, and score each iterate against the truth, off the clock."""
    problem = gaussian_problem(**trial.sizes, complex_values=trial.complex_values, snr=trial.snr, seed=trial.seed)
    in_order = METHODS[trial.method].data == "in order"
    y, true_perm = (problem.unpermuted, np.arange(trial.m)) if in_order else (problem.y, problem.perm)
    times: list[float] = []
    distances: list[float] = []
    start = time.perf_counter()

    def score(U: np.ndarray, perm: np.ndarray) -> None:
        nonlocal start
        times.append(time.perf_counter() - start)
        distances.append(subspace_distance(U, problem.U))
        start = time.perf_counter() - times[-1]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "did not converge")
        fit = solve(
            y,
            problem.A,
            rank=None if trial.estimate_rank else trial.rank,
            block_size=trial.block_size,
            method=trial.method,
            max_iter=trial.max_iter,
            callback=score,
        )
    return Outcome(
        seconds=time.perf_counter() - start,
        distance=subspace_distance(fit.U, problem.U),
        rows_right=int(np.count_nonzero(fit.perm == true_perm)),
        rank=len(fit.B),
        converged=fit.converged,
        message=fit.message,
        times=times,
        distances=distances,
    )


def sweep(trials: Iterable[Trial], executor: Executor, journal: Path | None = None) -> Iterator[tuple[Trial, Outcome]]:
    """Yield each trial's outcome as it ends. Those in the journal are not run again, and new ones are added to it."""
    known = {} if journal is None else read_journal(journal)
    trials = list(trials)
    yield from ((trial, known[trial]) for trial in trials if trial in known)
    for trial, future in completed(executor, run_trial, [trial for trial in trials if trial not in known]):
        outcome = future.result()
        if journal is not None:
            entry = {"format_version": FORMAT_VERSION, "trial": asdict(trial), "outcome": asdict(outcome)}
            with open(journal, "a", encoding="utf-8") as file:
                # The line break comes first, so that an entry never continues one that was cut short.
                file.write("\n" + json.dumps(entry))
        yield trial, outcome


def read_journal(path: Path) -> dict[Trial, Outcome]:
    """The finished trials. Each is keyed by all its settings, so those of another sweep are never taken for ours."""
    if not path.exists():
        return {}
    known = {}
    for line in filter(None, path.read_bytes().splitlines()):
        try:
            entry = json.loads(line)
            version = entry["format_version"]
            if version <= FORMAT_VERSION:
                known[Trial(**entry["trial"])] = Outcome(**entry["outcome"])
        except (ValueError, KeyError, TypeError):
            if _ENTRY_START.startswith(line[: len(_ENTRY_START)]):
                continue  # cut short by an interruption
            raise InputError(f"{path} is no record of trials; move it away, or choose another output") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, which needs a newer mri-permlrcs")
    return known
