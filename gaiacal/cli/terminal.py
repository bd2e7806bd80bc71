"""What the commands print: harmless text, and progress as bars or as lines in a log."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_LOG_EVERY_S = 10


def harmless(text: object) -> str:
    """The text with its control codes spelled out.

    Anyone may have written the names and the notes in a file.
    """
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(text))


def show(text: object, file: TextIO | None = None) -> None:
    print(harmless(text), file=file, flush=True)


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int | None], None]]:
    if not sys.stderr.isatty():
        yield _log_lines()
        return
    from rich.console import Console
    from rich.progress import Progress

    console, redirect = Console(stderr=True), sys.stdout.isatty()
    with Progress(console=console, transient=True, redirect_stdout=redirect) as bars:

        def show(stage: str, done: int, total: int | None) -> None:
            if stage != bars.tasks[0].description:
                bars.remove_task(bars.task_ids[0])
                bars.add_task(stage, total=total)
            bars.update(bars.task_ids[0], completed=done)

        bars.add_task("Starting", total=None)
        yield show


def _log_lines() -> Callable[[str, int, int | None], None]:
    last, began = time.monotonic(), dict[str, float]()

    def show(stage: str, done: int, total: int | None) -> None:
        nonlocal last
        if stage not in began:
            began.clear()  # a stage that comes again is another piece of work
        spent = (now := time.monotonic()) - began.setdefault(stage, now)
        if now - last > _LOG_EVERY_S:
            last, text = now, f"{done:,}"
            if total and done and spent:
                text = f"{done / total:.0%}, about {spent * (total - done) / done:.0f} s left"
            print(f"{stage}: {text}", file=sys.stderr)

    return show
