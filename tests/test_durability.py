import os
import resource
import signal
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from durability import kill_repeatedly, state
from gaiacal import CalibrationManager, TemplateBank, write_table
from gaiacal.errors import BankError
from gaiacal.tables.writing import write_tables
from helpers import start
from rig import blind


@pytest.mark.parametrize(("how", "kills"), [(signal.SIGKILL, 5), (signal.SIGINT, 2)])
def test_a_killed_run_leaves_the_bank_as_before_or_fully_updated(tmp_path, how, kills):
    found = kill_repeatedly(tmp_path, kills, how, units=3)
    assert found["as before"] + found["fully updated"] == kills
    assert found["struck in the write"] >= 1


@pytest.mark.parametrize("new", [False, True])
def test_running_out_of_disk(own_bank, windows, tmp_path, new):
    write_table(windows, tmp_path / "day.csv")
    before, bank = own_bank.read_bytes(), tmp_path / "new.db" if new else own_bank
    limit = 50_000 if new else len(before) + 4096
    process = start(
        "calibrate",
        tmp_path / "day.csv",
        "--bank",
        bank,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    _, err = process.communicate()
    assert (process.returncode, err.count("\n")) == (1, 1)
    assert "free space" in err
    assert own_bank.read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bank.db", "day.csv"]


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_table_is_never_left_half_written(tmp_path, windows, ending):
    path = tmp_path / f"out.{ending}"
    path.write_text("the old one")

    def failing():
        yield windows
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_tables(failing(), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["the old one"]


def test_readers_work_during_a_write_and_a_second_writer_is_told(own_bank, windows):
    seen = []

    def meanwhile(*_):
        with TemplateBank.open(own_bank, wait_s=0) as bank:
            seen.append((bank.revision, bank.locate(windows).position.notna().all()))
        with pytest.raises(BankError, match="another writer"):
            CalibrationManager(own_bank, wait_s=0).calibrate(windows)

    assert CalibrationManager(own_bank).calibrate(windows, progress=meanwhile).revision == 2
    assert set(seen) == {(1, True)}


def test_a_second_writer_waits_its_turn(own_bank, windows):
    with (
        closing(sqlite3.connect(own_bank, isolation_level=None)) as first,
        ThreadPoolExecutor() as pool,
    ):
        first.execute("begin immediate")
        second = pool.submit(CalibrationManager(own_bank).calibrate, windows)
        time.sleep(0.5)
        assert not second.done()
        first.execute("rollback")
        assert second.result().revision == 2


def test_two_founders_lose_nothing(tmp_path, simulator):
    days, rivals = [blind(simulator.windows(500, seed)) for seed in (1, 2)], []

    def meanwhile(*_):
        if not rivals:
            rivals.append(CalibrationManager(tmp_path / "b.db").calibrate(days[1]))

    record = CalibrationManager(tmp_path / "b.db").calibrate(days[0], progress=meanwhile)
    assert state(tmp_path / "b.db")[:2] == (2, record.used + rivals[0].used)
    assert [path.name for path in tmp_path.iterdir()] == ["b.db"]


def test_a_bank_in_a_read_only_folder_opens(own_bank, bank, windows):
    expected, folder = bank.locate(windows), own_bank.parent
    own_bank.chmod(0o444)
    folder.chmod(0o555)
    if (child := os.fork()) == 0:
        try:
            if os.geteuid() == 0:  # root may write anywhere
                os.chroot(folder)
                os.setuid(65534)
                own_bank = "/bank.db"
            with TemplateBank.open(own_bank) as opened:
                os._exit(0 if opened.locate(windows).equals(expected) else 1)
        finally:
            os._exit(2)
    status = os.waitpid(child, 0)[1]
    folder.chmod(0o755)
    assert status == 0
