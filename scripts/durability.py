"""Kill `calibrate` at random moments, and look at the bank:  python scripts/durability.py [KILLS]

A third of the kills fall anywhere in the run. The others wait for the journal to appear, so that
they land in the write itself, which is otherwise a small target.
"""

import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from gaiacal import CalibrationManager, TemplateBank, write_table
from gaiacal.simulation import Simulator
from rig import blind


def state(path: Path) -> tuple:
    with TemplateBank.open(path) as bank:
        bank.verify()
        return bank.revision, bank.summary().windows, tuple(bank.to_frame()["c0"].round(6))


def kill_repeatedly(folder: Path, kills: int, how: int = signal.SIGKILL, units: int = 9) -> Counter:
    """Counts of what the bank was found to be. Raises if a rerun does not complete it."""
    simulator, rng = Simulator(units=[(1, 1, n + 1) for n in range(units)]), random.Random(0)
    original, bank, journal, day = (
        folder / name for name in ("original.db", "bank.db", "bank.db-journal", "day.parquet")
    )
    CalibrationManager(original).calibrate(blind(simulator.windows(1000 * units)))
    write_table(blind(simulator.windows(1000 * units, start="2016-01-02")), day)
    command = [sys.executable, "-m", "gaiacal", "calibrate", day, "--bank", bank]
    shutil.copy(original, bank)
    start = time.monotonic()
    subprocess.run(command, check=True, capture_output=True)
    seconds, before, after, found = (
        time.monotonic() - start,
        state(original),
        state(bank),
        Counter(),
    )
    for number in range(kills):
        shutil.copy(original, bank)
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as process:
            while number % 3 and process.poll() is None and not journal.exists():
                time.sleep(0.0005)
            if number % 3 != 1:  # those with 1 are struck as soon as the journal appears
                time.sleep(rng.uniform(0, 0.06 if number % 3 else seconds))
            process.send_signal(signal.SIGSTOP)
            found["struck in the write"] += journal.exists()
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
        found["left a journal"] += journal.exists()
        found[{before: "as before", after: "fully updated"}.get(state(bank), "in between")] += 1
        CalibrationManager(bank).calibrate(day)
        if state(bank) != after or journal.exists():
            raise AssertionError("the rerun did not complete the bank")
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(dict(kill_repeatedly(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 50)))
