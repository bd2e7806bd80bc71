"""Which columns a run takes as variables of the profile, and which as keys that split it."""

from collections.abc import Sequence

import attrs

from gaiacal.arrays import column_names
from gaiacal.errors import ConflictError, SettingError
from gaiacal.profiles.variables import (
    ACROSS,
    BUILT_IN,
    COLOUR,
    FROM_THE_FIT,
    KEY_DEFAULTS,
    MAX_KEYS,
    MAX_NAMED,
    Component,
)
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.columns.names import is_sample
from gaiacal.tables.passes.inputs import InputTables
from gaiacal.tables.reader import variable_column
from gaiacal.windows.batch import BatchRows

# Columns that the model has already, and what it has them as.
_TAKEN = {
    **dict.fromkeys((COLOUR.name, "temperature", "bp_rp", "nu_eff"), "colour"),
    **dict.fromkeys(("time", "mjd", "obmt_rev"), "time"),
    **dict.fromkeys(("telescope", "ccd_row", "ccd_strip"), "the unit"),
    ACROSS.name: "the place across scan",
    "reference_position": "the reference",
}


@attrs.frozen
class Modelled:
    """The variables and keys that a run is asked for. A bank remembers them for later runs.

    Each of the `components` describes one of the variables.
    """

    variables: tuple[str, ...]
    split: tuple[str, ...]
    components: tuple[Component, ...]

    def __attrs_post_init__(self) -> None:
        for name in (*self.variables, *self.split):
            if name in _TAKEN or is_sample(name):
                role = _TAKEN.get(name, "a sample")
                raise SettingError(f"the model has {name} already, as {role}; leave it out", name)
        if both := set(self.variables) & set(self.split):
            raise SettingError(f"{min(both)} cannot be both a variable and a key; choose one")
        for each in self.components:
            known = {COLOUR.name, ACROSS.name, *BUILT_IN, *self.variables} - {each.column}
            if unknown := each.times.keys() - known:
                raise SettingError(
                    f"the component of {each.column} cannot depend on {min(unknown)}; choose among "
                    f"{', '.join(sorted(known))}, or name it as a variable too"
                )
        if len({each.column for each in self.components}) < len(self.components):
            raise SettingError("two components have the same column; give one for each")
        named = [name for name in self.variables if name not in BUILT_IN]
        for given, limit, what in ((named, MAX_NAMED, "variables"), (self.split, MAX_KEYS, "keys")):
            if len(given) > limit:
                raise SettingError(
                    f"the limit is {limit} {what} of your own, and there are {len(given)} "
                    f"({', '.join(given)}); leave some out"
                )

    def with_those_of(self, bank: Snapshot) -> "Modelled":
        """These columns and components, plus those of the bank's instrument and its last run."""
        instrument, last = bank.instrument, bank.run_settings
        variables = (*instrument.variables, *last.get("variables", ()), *self.variables)
        split = (*instrument.split, *last.get("split", ()), *self.split)
        components = [Component(**fields) for fields in last.get("components", ())]
        for each in self.components:
            if each.column not in last.get("variables", ()):
                components.append(each)
            elif each not in components:
                raise ConflictError(
                    f"{bank.label} models {each.column} in another way; leave that component out, "
                    "or use a new bank"
                )
        return Modelled(column_names(variables), column_names(split), tuple(components))

    def rows(self, bank: Snapshot, inputs: InputTables) -> BatchRows:
        """The variables and keys to read from the input.

        A built-in variable, or a key with a default, is read only where it is given.
        """
        heads, in_use = inputs.heads, bank.reads.rows
        required = [*self.variables, *(key for key in self.split if key not in KEY_DEFAULTS)]
        for columns in heads:
            for name in required:
                if name not in FROM_THE_FIT and not variable_column(columns, name):
                    raise columns.error(
                        f"column {name} is missing, and the calibration is to depend on it; add "
                        "it, or use a new bank without it (found: "
                        f"{', '.join(columns.other_names[:30])})"
                    )

        def given(name: str) -> bool:
            return any(variable_column(columns, name) for columns in heads)

        variables = (*filter(given, BUILT_IN), *self.variables, *in_use.variables)
        keys = (*filter(given, self.split), *in_use.keys)
        read = (name for name in dict.fromkeys(variables) if name not in FROM_THE_FIT)
        return BatchRows(tuple(read), tuple(dict.fromkeys(keys)))

    def additions_to(self, known: Sequence[str]) -> list[str]:
        """The requested columns that an interval with the `known` variables and keys lacks."""
        had = (*known, *KEY_DEFAULTS, *BUILT_IN)
        return [name for name in (*self.variables, *self.split) if name not in had]

    def refuse_additions(self, known: Sequence[str], unit: str) -> None:
        """Raise if a column is new to an interval, whose sums cannot be taken apart by it."""
        if new := self.additions_to(known):
            raise ConflictError(
                f"{unit}: its interval began without {' and '.join(new)}, which cannot be added "
                "to it; give all its windows with --replace, or start another with --new-interval"
            )
