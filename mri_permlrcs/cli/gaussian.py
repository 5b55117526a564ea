"""`mri-permlrcs gaussian`: the paper's setting."""

import argparse
import sys
from itertools import product
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, require_count
from ..gaussian.trial import Outcome, Trial
from ..solver.methods import METHODS
from .options import add_executor_options

_FULL_SIZE = {"n": 600, "q": 1000, "m": 100}
_QUICK_SIZE = {"n": 120, "q": 200, "m": 100}  # the same q / n and m, on which the transitions depend
_MAX_TRIALS = 10_000


class _Plan(NamedTuple):
    methods: tuple[str, ...]
    ranks: tuple[int, ...] = (5,)
    block_sizes: tuple[int, ...] = (5,)
    trials: int = 1


_PHASE_METHODS = ("paper", "altmin", "default")
_PLANS = {
    "solve": _Plan(("default",)),
    "runtime": _Plan(tuple(METHODS)),
    "phase": _Plan(_PHASE_METHODS, (1, 2, 3, 4, 5, 7, 9, 12), (2, 5, 10, 20, 25, 50, 100), 20),
}
_QUICK_PHASE = _Plan(_PHASE_METHODS, (2, 4, 7), (5, 10, 20, 50, 100), 3)


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "gaussian",
        help="solve the paper's Gaussian problem, or draw its figures",
        description="Draw problems y_k = P A_k x_k with Gaussian A_k, solve them, and score them against the truth.",
    )
    parser.add_argument(
        "task",
        nargs="?",
        choices=_PLANS,
        default="solve",
        help="solve: print each result (the default); runtime: draw error against time; phase: draw the chance of "
        "recovery over block size and rank",
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="PNG", help="the figure (default: TASK.png); a CSV goes beside it"
    )
    parser.add_argument("--force", action="store_true", help="replace an existing figure and CSV")
    parser.add_argument(
        "--quick", action="store_true", help="n = 120 and q = 200; for phase, also fewer cells and draws"
    )
    problem = parser.add_argument_group("problem")
    for name, meaning in (("n", "unknowns in a frame"), ("q", "frames"), ("m", "measurements of a frame")):
        problem.add_argument(f"-{name}", f"--{name}", type=int, help=f"{meaning} (default: {_FULL_SIZE[name]})")
    problem.add_argument("--rank", type=int, nargs="+", metavar="R", help="(default: 5, or a range for phase)")
    problem.add_argument("--block-size", type=int, nargs="+", metavar="S", help="(default: 5, or a range for phase)")
    problem.add_argument("--complex", action="store_true", help="complex A and X")
    problem.add_argument("--snr", type=float, metavar="DB", help="add white noise")
    problem.add_argument("--trials", type=int, metavar="N", help="draws of each problem (default: 1, or 20 for phase)")
    problem.add_argument("--seed", type=int, default=0, help="of the first draw (default: 0)")
    solver = parser.add_argument_group("solver")
    solver.add_argument("--method", nargs="+", choices=METHODS, metavar="NAME", help=", ".join(METHODS))
    solver.add_argument("--estimate-rank", action="store_true", help="do not tell the default method the rank")
    solver.add_argument("--max-iter", type=int, metavar="N", help="(default: 500, or 100 for the AltMin methods)")
    add_executor_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    trials = _trials(args)
    if args.task != "solve":
        _draw(trials, args)
    elif args.output is not None:
        raise InputError("only the tasks runtime and phase write a figure; name one of them, or leave out -o")
    else:
        _print_results(trials, args)
    return 0


def _trials(args: argparse.Namespace) -> list[Trial]:
    from ..gaussian.problem import check_sizes

    plan = _QUICK_PHASE if args.quick and args.task == "phase" else _PLANS[args.task]
    size = {
        name: require_count(name, default if getattr(args, name) is None else getattr(args, name))
        for name, default in (_QUICK_SIZE if args.quick else _FULL_SIZE).items()
    }
    methods = dict.fromkeys(args.method or plan.methods)
    ranks = sorted(set(args.rank or (min(rank, *size.values()) for rank in plan.ranks)))
    block_sizes = sorted(set(args.block_size or (min(block_size, size["m"]) for block_size in plan.block_sizes)))
    draws = plan.trials if args.trials is None else require_count("--trials", args.trials, _MAX_TRIALS)
    if args.task == "runtime" and len(ranks) * len(block_sizes) > 1:
        raise InputError("runtime takes one rank and one block size")
    if args.estimate_rank and list(methods) != ["default"]:
        raise InputError("only the default method estimates the rank; add --method default")
    for rank, block_size in product(ranks, block_sizes):
        check_sizes(**size, rank=rank, block_size=block_size)
    return [
        Trial(
            method=method,
            **size,
            rank=rank,
            block_size=block_size,
            seed=args.seed + draw,
            max_iter=_max_iter(method) if args.max_iter is None else require_count("--max-iter", args.max_iter),
            complex_values=args.complex,
            snr=args.snr,
            estimate_rank=args.estimate_rank,
        )
        for rank, block_size, draw, method in product(ranks, block_sizes, range(draws), methods)
    ]


def _max_iter(method: str) -> int:
    return 100 if METHODS[method].update in ("exact", "inner descent") else 500


def _describe(trial: Trial, outcome: Outcome) -> str:
    estimated = f", rank estimated as {outcome.rank}" if trial.estimate_rank else ""
    return (
        f"{trial.method}, r = {trial.rank}, s = {trial.block_size}, seed {trial.seed}: SD {outcome.distance:.1e}, "
        f"{outcome.rows_right} of {trial.m} rows right{estimated}, {outcome.seconds:.2f} s; {outcome.message}"
    )


def _print_results(trials: list[Trial], args: argparse.Namespace) -> None:
    from ..executors import open_executor
    from ..gaussian.sweeps import sweep

    with open_executor(jobs=args.jobs, scheduler=args.scheduler) as executor:
        for trial, outcome in sweep(trials, executor):
            print(_describe(trial, outcome), flush=True)


def _draw(trials: list[Trial], args: argparse.Namespace) -> None:
    from ..io.atomic import atomic_outputs, check_outputs

    image = args.output or Path(f"{args.task}.png")
    if image.suffix.lower() != ".png":
        raise InputError(f"the figure's name must end in .png, not {image}")
    table, journal = image.with_suffix(".csv"), image.with_suffix(".unfinished.jsonl")
    check_outputs(table, image, force=args.force)

    from tqdm import tqdm

    from ..executors import open_executor
    from ..gaussian.figures import write_phase, write_runtime
    from ..gaussian.sweeps import read_journal, sweep

    if finished := len(read_journal(journal).keys() & trials):
        print(f"resuming from {journal}: {finished} of {len(trials)} trials are done", file=sys.stderr)
    try:
        with open_executor(jobs=args.jobs, scheduler=args.scheduler) as executor:
            outcomes = dict(tqdm(sweep(trials, executor, journal), total=len(trials), unit="trial", disable=None))
    except BaseException:
        if journal.exists():
            print(f"the finished trials are in {journal}; the same command resumes from them", file=sys.stderr)
        raise
    results = {trial: outcomes[trial] for trial in trials}
    with atomic_outputs(table, image, force=args.force) as (table_draft, image_draft):
        (write_runtime if args.task == "runtime" else write_phase)(results, image_draft, table_draft)
    journal.unlink(missing_ok=True)
    if args.task == "runtime":
        print(*(_describe(*result) for result in results.items()), sep="\n")
    print(f"wrote {image} and {table}")
