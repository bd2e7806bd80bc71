import os
import signal
import socket

import dask.dataframe
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from gaiacal import CalibrationManager, Monitor, TemplateBank, write_table
from gaiacal.tables.passes import cluster
from helpers import read, run, tilted
from rig import blind


@pytest.fixture(scope="module")
def workers():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    ) as running:
        yield running


@pytest.fixture(scope="module")
def files(simulator, tmp_path_factory):
    windows, folder = blind(simulator.windows(100_000)), tmp_path_factory.mktemp("parts")
    paths = [folder / f"{n}.{'parquet' if n else 'csv'}" for n in range(10)]
    for n, path in enumerate(paths):
        write_table(windows[n * 10_000 : (n + 1) * 10_000], path)
    return paths


def test_locate_and_monitor_give_the_single_machines_results(
    workers, files, bank, own_bank, tmp_path
):
    remote = ("--scheduler", workers.scheduler_address)
    for name, words in (("here.parquet", ()), ("there.parquet", remote)):
        assert run("locate", *files, "--bank", bank.path, "-o", tmp_path / name, *words).status == 0
    assert read(tmp_path / "there.parquet").equals(read(tmp_path / "here.parquet"))
    (tmp_path / "copy.db").write_bytes(own_bank.read_bytes())
    assert run("monitor", *files, "--bank", own_bank, *remote).status == 0
    Monitor(tmp_path / "copy.db").check(files)
    pd.testing.assert_frame_equal(
        Monitor(own_bank).series(), Monitor(tmp_path / "copy.db").series()
    )


def test_workers_take_two_dimensional_windows(workers, tmp_path):
    write_table(windows := tilted(400, 0), tmp_path / "w.parquet")
    positions = []
    for name, scheduler in (("here.db", None), ("there.db", workers.scheduler_address)):
        CalibrationManager(tmp_path / name, "generic").calibrate(
            tmp_path / "w.parquet", scheduler=scheduler
        )
        with TemplateBank.open(tmp_path / name) as bank:
            positions.append(bank.locate(windows)[["position", "ac_offset"]].to_numpy())
    assert positions[1] == pytest.approx(positions[0], abs=1e-5)


def test_locate_inside_map_partitions(workers, bank, windows):
    with Client(workers):
        located = (
            dask.dataframe.from_pandas(windows, npartitions=3).map_partitions(bank.locate).compute()
        )
    assert located.equals(bank.locate(windows))


def test_an_error_on_a_worker_reaches_the_user(workers, windows, tmp_path):
    write_table(windows.drop(columns="telescope"), tmp_path / "w.csv")
    status, _, err = run(
        "calibrate",
        tmp_path / "w.csv",
        "--bank",
        tmp_path / "b.db",
        "--scheduler",
        workers.scheduler_address,
    )
    assert status == 1
    assert "w.csv: column telescope is missing" in err


@pytest.mark.parametrize("killed", [False, True])
def test_workers_give_the_single_machines_bank(workers, files, bank, tmp_path, killed):
    victims = [workers.workers[0].pid] * killed

    def progress(stage, done, _):
        if victims and (stage, done) == ("Surveying", 2):
            os.kill(victims.pop(), signal.SIGKILL)

    CalibrationManager(tmp_path / "b.db").calibrate(
        files, scheduler=workers.scheduler_address, progress=progress
    )
    with TemplateBank.open(tmp_path / "b.db") as other:
        assert not victims and bank.diff(other).max_uas.item() < 0.05
        assert other.summary().windows == bank.summary().windows


def test_an_unreachable_scheduler(files, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 1)
    with socket.socket() as ours:  # a port that we hold, on which nothing listens
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        status, _, err = run(
            "calibrate", files[1], "--bank", tmp_path / "b.db", "--scheduler", address
        )
    assert status == 1
    assert f"cannot reach a Dask scheduler at {address}" in err
    assert not (tmp_path / "b.db").exists()
