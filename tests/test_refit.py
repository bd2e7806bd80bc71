import numpy as np
import pytest

import doubles
from gaiacal import Flag

pytestmark = pytest.mark.filterwarnings("ignore:the typical chi-square")  # all are pairs


def test_pairs_are_parted_at_the_photon_limit(bank):
    found = doubles.typical_pairs(bank, 3000)
    assert found["both within 3σ"] > 0.97
    assert max(found["primary / limit"], found["companion / limit"]) < 1.15


def test_cosmic_rays_are_repaired(bank, simulator):
    found = doubles.cosmic_rays(bank, simulator, 3000)
    assert found["within 3σ"] > 0.95 > 0.5 > found["without refit"]


def test_single_stars_stay_as_they_are(bank, simulator):
    assert doubles.changed_singles(bank, simulator, 50_000) < 1e-3


@pytest.mark.parametrize(
    ("separation", "flag"), [(0.55, Flag.UNRESOLVED), (6.6, Flag.COMPANION_OUTSIDE)]
)
def test_no_position_is_invented(bank, separation, flag):
    signal = bank.template(1, 4, 5, doubles.KELVIN).signal
    found = bank.locate(
        doubles.pairs(signal, np.full(300, separation), np.full(300, 0.6)), refit=True
    )
    told = found.flag & flag > 0
    assert told.mean() > 0.3 and found.second_position[told].isna().all()
