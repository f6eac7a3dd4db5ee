"""The `propercoadd` command: finds its subcommands, and turns errors and signals into messages and exit statuses."""

import atexit
import gc
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import FrameType
from typing import Any

import click

from propercoadd_cli.cli.messages import printable
from propercoadd_cli.cli.shared import ARGUMENTS
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.version import __version__

# Each is `command` in the module of its name, which imports nothing heavy until it runs.
COMMANDS = ("coadd", "inspect", "report", "detect", "fit", "compare", "export", "speckle", "simulate")
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
TIDYING_SECONDS = 3  # for so long after a signal, further ones do not cut the tidying short


class Stopped(BaseException):
    """A signal asked the program to end."""


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """On a signal, unwind so that temporary files go; then die of it, which is what shells and make look for."""
    received: list[int] = []
    deaf_until = 0.0

    def stop(number: int, _frame: FrameType | None) -> None:
        nonlocal deaf_until
        received.append(number)
        if time.monotonic() >= deaf_until:
            deaf_until = time.monotonic() + TIDYING_SECONDS
            raise Stopped

    in_charge = threading.current_thread() is threading.main_thread()
    heeded = [number for number in STOP_SIGNALS if in_charge and signal.getsignal(number) != signal.SIG_IGN]
    earlier = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if received:
            try:
                click.echo(f"Stopped by {signal.Signals(received[0]).name}.", err=True)
            finally:
                signal.signal(received[0], signal.SIG_DFL)
                signal.raise_signal(received[0])


class Program(click.Group):
    def main(self, args: Sequence[str] | None = None, *others: Any, **settings: Any) -> Any:
        if args is None:  # the process is our own, and not that of a program that calls us
            # The work has threads of its own; those of the linear algebra library would only compete with them.
            for library in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
                os.environ.setdefault(library, "1")
            atexit.register(gc.freeze)  # spares a last search for garbage among the libraries' objects
        return super().main(args, *others, **settings)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"propercoadd_cli.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[ARGUMENTS] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with stopping_cleanly():
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # the reader has seen enough, and click ends quietly
        except CoaddError as error:
            message = str(error)
        except OSError as error:
            message = f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror or error)
        except MemoryError:
            message = "Out of memory. Give the job more, or ask for less with --memory and --threads."
        raise click.ClickException(printable(message))


@click.group(
    "propercoadd",
    cls=Program,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="\b\nExample:\n  propercoadd coadd night1/ -o stack.fits --report stack.html",
)
@click.version_option(__version__, prog_name="propercoadd", message="%(prog)s %(version)s")
def main() -> None:
    """Stack FITS images by proper coaddition (Zackay & Ofek 2017): white noise, a known PSF, nothing lost.

    `propercoadd COMMAND --help` explains each command.
    """
