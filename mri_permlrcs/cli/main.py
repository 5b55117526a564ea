"""The entry point: builds the parser, runs a command, and turns failures into one line and an exit status."""

import argparse
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

from ..errors import InputError
from ..version import __version__
from .startup import speed_up_imports

# Each module has add_parser(commands), which sets `run`, and imports the numerical code only inside run.
COMMANDS = ("demo", "simulate", "recon", "check", "repair", "gaussian")
BAD_INPUT = 2
INTERRUPTED = 130
TERMINATED = 143


class _Terminated(KeyboardInterrupt):
    """SIGTERM, with which a batch system ends a job."""


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """By default SIGTERM ends the process on the spot, and would leave the drafts of outputs behind."""

    def terminate(*_: object) -> NoReturn:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the cleaning short
        raise _Terminated

    ours = threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message} (see --help)\n")


def _fail(message: str) -> int:
    print("mri-permlrcs: error:", " ".join(message.split()), file=sys.stderr)
    return BAD_INPUT


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="mri-permlrcs",
        description="Find and repair ordering errors in dynamic MRI k-space, and reconstruct the series.",
        epilog="Exit status: 0 done, 1 check found something, 2 bad input or usage.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        import_module(f".{name}", __package__).add_parser(commands)
    args = parser.parse_args(argv)
    if argv is None:
        speed_up_imports()
    try:
        with _sigterm_as_interrupt():
            return args.run(args)
    except InputError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename and error.strerror else str(error))
    except MemoryError:
        return _fail("not enough memory for this input")
    except _Terminated:
        print("mri-permlrcs: terminated", file=sys.stderr)
        return TERMINATED
    except KeyboardInterrupt:
        print("mri-permlrcs: interrupted", file=sys.stderr)
        return INTERRUPTED
