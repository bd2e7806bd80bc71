"""A copy of one revision that has all that `locate` needs, and nothing that `calibrate` does."""

import attrs

from gaiacal.atomic import PathLike
from gaiacal.errors import FileError
from gaiacal.storage.revision import Revision
from gaiacal.storage.snapshot import SLIM, Snapshot, founding


def save_slim(bank: Snapshot, path: PathLike) -> None:
    try:
        with founding(path, bank.instrument, bank.settings, bank.colour_scale) as copy:
            note = f"of revision {bank.revision} of {bank.store.path.name}"
            revision = Revision(copy, SLIM, bank.run_settings, note=note)
            revision.keep_diagnosis(attrs.asdict(bank.diagnosis))
            ids = revision.add_calibrations([bank.model(each) for each in bank.intervals])
            pairs = zip(bank.intervals, ids, strict=True)
            revision.set_intervals([attrs.evolve(each, calibration=new) for each, new in pairs])
    except FileExistsError as error:
        raise FileError(f"{path} exists; give a new name for the slim copy", path) from error
