"""The figures of docs/performance.md:  python scripts/benchmark.py [SECTION ...]

It needs the dev extra and about 5 GB of temporary disk; Piff joins in if it is installed.
Compare figures only within one run.
"""

import contextlib
import cProfile
import os
import pstats
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from functools import cache, partial
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from scipy.interpolate import CubicSpline

import baselines
import mission
from gaiacal import CalibrationManager, TemplateBank, locate_files, set_threads
from gaiacal.simulation import Detector, Dirt, Simulator
from gaiacal.tables.writing import write_tables
from rig import GAIACAL, UAS, UNIT, best_of, blind, cost_of, show

FOLDER = Path(tempfile.mkdtemp(prefix="gaiacal-benchmark-"))
RELEASE = "cc8399e"

TIMED = """
import os, sys, time, warnings, pandas, gaiacal
warnings.simplefilter("ignore")
def best(work, clock, repeats=3):
    times = []
    for n in range(repeats):
        start = clock(); work(n); times.append(clock() - start)
    return min(times)
def calibrate(path):
    return lambda n: gaiacal.CalibrationManager(f"{n}{os.path.basename(path)}.db").calibrate(path)
few, many = sys.argv[1:]
print(best(calibrate(few), time.process_time), os.path.getsize("0few.parquet.db") / 1e6)
print(best(calibrate(many), time.perf_counter))
bank, windows = gaiacal.TemplateBank.open("0many.parquet.db"), pandas.read_parquet(many)
print(best(lambda _: bank.locate(windows), time.perf_counter, 20))
"""
# The same input and an output of the same size, with the same settings and no fitting.
COPY = """
import sys, pyarrow.parquet as pq
source, writer = pq.ParquetFile(sys.argv[1], pre_buffer=False), None
units = ["telescope", "ccd_row", "ccd_strip"]
for batch in source.iter_batches(131072):
    batch = batch.drop_columns([f"s{k}" for k in range(6, 12)])
    writer = writer or pq.ParquetWriter(sys.argv[2], batch.schema, use_dictionary=units)
    writer.write_batch(batch)
writer.close()
"""


def command(*words: object, before: Callable[[], object] = lambda: None) -> dict[str, float]:
    """The better of two runs, if they are short."""
    runs: list[dict[str, float]] = []
    while len(runs) < 2 and sum(run["seconds"] for run in runs) < 30:
        before()
        runs.append(cost_of(*words))
    return min(runs, key=lambda run: run["seconds"])


@cache
def windows_file(count: int, day: str = "2016-01-01") -> Path:
    path = FOLDER / f"{count}-{day}.parquet"
    write_tables(map(blind, Simulator().batches(count, seed=count, start=day)), path)
    return path


@cache
def bank_file() -> Path:
    CalibrationManager(FOLDER / "bank.db").calibrate(windows_file(10**6))
    return FOLDER / "bank.db"


def kernel_share(bank: TemplateBank, windows: pd.DataFrame) -> float:
    set_threads(1)
    with cProfile.Profile() as profile:
        bank.locate(windows)
    set_threads(None)
    times = pstats.Stats(profile).get_stats_profile()
    # The kernel's caller: from Python 3.12, cProfile does not see compiled functions.
    return times.func_profiles["_run"].cumtime / times.total_tt


def kernel() -> None:
    windows = pd.concat(map(blind, Simulator().batches(2_000_000, seed=1)), ignore_index=True)
    single = Simulator(units=[UNIT]).windows(200_000)
    samples, truth = (
        single.filter(regex=r"^s\d").to_numpy().copy(),
        single.true_position - single.window_start,
    )
    rows = []
    with TemplateBank.open(bank_file()) as bank:
        x = np.arange(-64, 65) / 10
        template = CubicSpline(x, bank.template(*UNIT, temperature=5000)(x))
        for name, count in (
            ("numpy", 200_000),
            ("numba", 200_000),
            ("scipy", 1000),
            ("photutils", 300),
            *[("piff", 100)] * bool(find_spec("piff")),
        ):
            locate = getattr(baselines, f"with_{name}")
            # The mean is left out, since Piff puts the origin at the centroid.
            error = np.std(locate(samples[:count], template) - truth[:count]) * UAS
            seconds = best_of(
                3, lambda locate=locate, count=count: locate(samples[:count], template)
            )
            name = f"{name} {metadata.version(name)}"
            rows.append({"method": name, "a second": count / seconds, "scatter (µas)": error})
        error = (bank.locate(single).position - single.true_position).std() * UAS
        for threads in (1, None):
            set_threads(threads)
            rate = len(windows) / best_of(7, lambda: bank.locate(windows))
            rows.append(
                {
                    "method": f"bank.locate, threads: {threads or 'all'}",
                    "a second": rate,
                    "scatter (µas)": error,
                }
            )
        share = kernel_share(bank, windows)
    show(
        "Windows in memory",
        [row | {"times numpy": row["a second"] / rows[0]["a second"]} for row in rows],
    )
    show("Of bank.locate's time on one thread", [{"share in the kernel": share}])


def files() -> None:
    rows, out, bank = [], FOLDER / "out.parquet", FOLDER / "fresh.db"
    no_bank = partial(bank.unlink, missing_ok=True)
    same_bank = partial(shutil.copy, bank_file(), bank)
    for count in (10**6, 10**7):
        source, next_day = windows_file(count), windows_file(count, "2016-01-02")
        runs = {
            "read and write": command(sys.executable, "-c", COPY, source, out),
            "locate": command(*GAIACAL, "locate", source, "--bank", bank_file(), "-o", out),
            "monitor": command(*GAIACAL, "monitor", next_day, "--bank", bank, before=same_bank),
        }
        if count == 10**6:
            runs["calibrate"] = command(
                *GAIACAL, "calibrate", source, "--bank", bank, before=no_bank
            )
        rows += [
            {"windows": count, "command": name}
            | run
            | {"times locate": run["seconds"] / runs["locate"]["seconds"]}
            for name, run in runs.items()
        ]
    show("From Parquet, all 126 units", rows)


def encodings() -> None:
    """Of the output of `locate`."""
    out = FOLDER / "out.parquet"
    locate_files(bank_file(), windows_file(10**6), out)
    table = pq.read_table(out)
    plain = partial(pq.write_table, table, out, use_dictionary=False)
    writers = {
        "gaiacal's: byte stream split, zstd": partial(write_tables, [table], out),
        "pyarrow's default": partial(pq.write_table, table, out),
        "plain, snappy": plain,
        "plain, zstd": partial(plain, compression="zstd"),
    }
    rows = [
        {"encoding": name, "seconds": best_of(5, write), "MB": out.stat().st_size / 1e6}
        for name, write in writers.items()
    ]
    show("Writing 10⁶ located windows", rows)


def detector() -> None:
    """The flight detector against a linear one, with the same stars and the same window lengths."""
    rows, out = [], FOLDER / "out.parquet"
    for name, own in (
        ("linear", Detector(flight_lengths=True)),
        ("flight", attrs.evolve(Detector.flight(), gates=())),
    ):
        simulator, bank, row = Simulator(detector=own), FOLDER / f"{name}.db", {"detector": name}
        for count in (10**6, 10**7):
            write_tables(
                map(blind, simulator.batches(count)), source := FOLDER / "detector.parquet"
            )
            run = command(
                *GAIACAL,
                "calibrate",
                source,
                "--bank",
                bank,
                before=partial(bank.unlink, missing_ok=True),
            )
            row |= {f"calibrate {count:.0e} ({unit})": value for unit, value in run.items()}
        row["locate (s)"] = command(*GAIACAL, "locate", source, "--bank", bank, "-o", out)[
            "seconds"
        ]
        with TemplateBank.open(bank) as opened:
            for label, dirt, refit in (
                ("in memory", Dirt(), False),
                ("refit, 2% dirty", Dirt(0.01, 0.01), True),
            ):
                windows = blind(attrs.evolve(simulator, dirt=dirt).windows(1_000_000, 1))
                row[f"{label} (a second)"] = len(windows) / best_of(
                    5, partial(opened.locate, windows, refit=refit)
                )
        rows.append(row | {"an interval (MB)": bank.stat().st_size / 1e6})
    print(
        pd.DataFrame(rows).set_index("detector").T.to_string(float_format="{:.4g}".format),
        flush=True,
    )


def start_up() -> None:
    stages: dict[str, float] = {}
    last = time.perf_counter()

    def clock(stage: str, *_: object) -> None:
        nonlocal last
        stages[stage] = stages.get(stage, 0) + time.perf_counter() - last
        last = time.perf_counter()

    source, small, bank = windows_file(10**7), FOLDER / "small.csv", bank_file()
    last = time.perf_counter()
    CalibrationManager(FOLDER / "stages.db").calibrate(source, progress=clock)
    clock("Writing")
    show("Stages of calibrate at 10⁷ windows (s)", [stages])
    write_tables([Simulator().windows(1000)], small)
    show(
        "Start-up",
        [
            {"command": "--help"} | command(*GAIACAL, "--help"),
            {"command": "locate, 1,000 windows"}
            | command(*GAIACAL, "locate", small, "--bank", bank, "-o", FOLDER / "out.csv"),
        ],
    )


def cluster() -> None:
    from distributed import LocalCluster

    rows, source, bank = [], windows_file(10**7), bank_file()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers:
        for killed in (False, True):
            path, victim = FOLDER / f"dask-{killed}.db", workers.workers[0].pid
            midway = threading.Timer(0.1, os.kill, (victim, signal.SIGKILL))

            def progress(
                stage: str,
                done: int,
                _: object,
                midway: threading.Timer = midway,
                killed: bool = killed,
            ) -> None:
                if killed and (stage, done) == ("Surveying", 3):
                    midway.start()

            start = time.perf_counter()
            CalibrationManager(path).calibrate(
                source, scheduler=workers.scheduler_address, progress=progress
            )
            seconds = time.perf_counter() - start
            with TemplateBank.open(bank) as local, TemplateBank.open(path) as remote:
                rows.append(
                    {
                        "a worker killed": killed,
                        "seconds": seconds,
                        "largest difference (µas)": local.diff(remote)["max_uas"].max(),
                    }
                )
    show("Two Dask workers against one machine, 10⁷ windows", rows)


def _checked_out(release: str) -> Path:
    """A folder with the package as it was at a commit, out of the git history."""
    (folder := FOLDER / release).mkdir(exist_ok=True)
    root = Path(__file__).parents[1]
    archive = subprocess.check_output(["git", "archive", release, "gaiacal"], cwd=root)
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


def releases() -> None:
    """One unit's `calibrate` and `locate`, against the last release."""
    few, many = FOLDER / "few.parquet", FOLDER / "many.parquet"
    write_tables(
        [blind(Simulator.in_flight(units=[UNIT]).windows(1700, 0, "2014-11-01", 1900))], few
    )
    write_tables(map(blind, Simulator(units=[UNIT]).batches(10**6)), many)
    rows, names = [], ("1,700: CPU s", "MB", "10⁶: s", "locate s")
    for release in (RELEASE, "HEAD"):
        words = [sys.executable, "-c", TIMED, few, many]
        figures = subprocess.check_output(words, cwd=_checked_out(release)).split()
        rows.append({"release": release} | dict(zip(names, map(float, figures), strict=True)))
    show("One unit, without start-up", rows)


def download() -> None:
    """`calibrate` on an untidy download of 300 sources, against the last release."""
    windows, few, rows = mission.windows_of(0, 300), FOLDER / "few-units.parquet", []
    write_tables([pd.read_parquet(windows).query("ccd_row == 3 and ccd_strip == 5")], few)
    for release in (RELEASE, "HEAD"):
        with contextlib.chdir(_checked_out(release)):
            cost_of(*GAIACAL, "calibrate", few, "--bank", "few.db")  # compiles the kernels
            cost = cost_of(*GAIACAL, "calibrate", windows, "--bank", "bank.db")
        rows.append({"release": release} | cost)
    show(
        "A download", [row | {"ratio": row["CPU seconds"] / rows[0]["CPU seconds"]} for row in rows]
    )


SECTIONS = {
    run.__name__: run
    for run in (kernel, files, encodings, detector, start_up, cluster, releases, download)
}

if __name__ == "__main__":
    try:
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section]()
    finally:
        shutil.rmtree(FOLDER)
