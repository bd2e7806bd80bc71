"""The `gaiacal` command. Each subcommand imports what it needs only when it runs."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
import warnings
from functools import cache
from typing import Annotated, Any

import typer

from gaiacal.cli import bank, calibrate, dr4, images, locate, monitor, simulate, tours
from gaiacal.cli.options import BankCommand
from gaiacal.cli.terminal import harmless, show
from gaiacal.errors import GaiacalError
from gaiacal.version import __version__

app = typer.Typer(
    help="Calibrate the Gaia focal plane with six-term templates, and locate stars with them.",
    epilog="Exit status: 0 done, 1 failed, 2 wrong usage, 3 monitor raised an alarm.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: list[Any] = [tours.demo, simulate.simulate, simulate.simulate_dr4]
_COMMANDS += [calibrate.calibrate, locate.locate, monitor.monitor, monitor.report]
_COMMANDS += [dr4.dr4, dr4.sources, dr4.picture, images.measure, images.extract, tours.study]
for command in _COMMANDS:
    app.command(cls=BankCommand if command is monitor.report else None)(command)
app.add_typer(bank.app, name="bank")
_show_once = cache(show)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gaiacal {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    show(f"warning: {message}", sys.stderr)


class _Notices(logging.Handler):
    """Shows each of the library's notices once, such as that it is compiling."""

    def emit(self, record: logging.LogRecord) -> None:
        _show_once(record.getMessage(), sys.stderr)


def _stop(number: int, _: object) -> None:
    """Exit by an exception, so that temporary files are removed and a bank is rolled back."""
    sys.exit(128 + number)


def main() -> None:
    """Run the command, and turn a failure into one line and exit status 1."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # OpenBLAS's threads would fight ours
    atexit.register(gc.freeze)  # sweeping the libraries' objects on the way out takes 0.4 s
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, _stop)
    warnings.showwarning = _show_warning
    log = logging.getLogger("gaiacal")
    log.handlers, log.propagate = [_Notices()], False
    log.setLevel(logging.INFO)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal can show µ
    try:
        app(prog_name="gaiacal")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except GaiacalError as error:
        sys.exit(harmless(f"error: {error}"))
    except OSError as error:
        sys.exit(harmless(f"error: {error}; check the path, its permissions and the free space"))
    except MemoryError:
        sys.exit("error: out of memory; give fewer units or intervals at a time")
