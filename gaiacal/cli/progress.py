"""Progress on standard error: bars on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_LOG_EVERY_S = 10


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int | None], None]]:
    if not sys.stderr.isatty():
        yield _log_lines()
        return
    from rich.console import Console
    from rich.progress import Progress

    stages: dict[str, Any] = {}
    with Progress(
        console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bars:

        def show(stage: str, done: int, total: int | None) -> None:
            if stage not in stages:
                for finished in stages.values():
                    bars.remove_task(finished)
                stages.clear()
                stages[stage] = bars.add_task(stage, total=total)
            bars.update(stages[stage], completed=done)

        show("Starting", 0, None)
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
