import shutil

import pytest
from hypothesis import HealthCheck, settings

from gaiacal import CalibrationManager, TemplateBank
from rig import blind, one_unit, outside_data

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside():
    return outside_data() or pytest.skip("GAIACAL_OUTSIDE_DATA is not set")


@pytest.fixture(scope="session")
def simulator():
    return one_unit(rms_nm=50)


@pytest.fixture(scope="session")
def bank_path(simulator, tmp_path_factory):
    """One unit from 100,000 windows. Tests that write use `own_bank`."""
    path = tmp_path_factory.mktemp("shared") / "bank.db"
    CalibrationManager(path).calibrate(blind(simulator.windows(100_000)))
    return path


@pytest.fixture(scope="session")
def bank(bank_path):
    with TemplateBank.open(bank_path) as opened:
        yield opened


@pytest.fixture
def own_bank(bank_path, tmp_path):
    return shutil.copy(bank_path, tmp_path / "bank.db")


@pytest.fixture
def windows(simulator):
    return blind(simulator.windows(200, seed=5))
