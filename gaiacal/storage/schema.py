"""The bank's tables, and the path from older formats. docs/bank-format.md describes each column."""

import sqlite3
from contextlib import closing
from importlib import resources

from gaiacal.arrays import grouped
from gaiacal.atomic import BANK_ID

AGAINST_REFERENCES = ("position", "colour_slope", "magnitude_slope")
SELF_LEVELLING = ("chi2", "rejected")  # a calibration does not say what these should be
MEASURES = (*AGAINST_REFERENCES, "width", "asymmetry", "kurtosis", *SELF_LEVELLING)
APPLICATION_ID = int.from_bytes(BANK_ID)
FORMAT_VERSION = 4
# The format version that added each later table. No table has changed since it was added, so a
# migration only adds empty tables, and a reader treats any that an older file lacks as empty.
ADDED_IN = dict.fromkeys(("effects", "effect_shapes", "diagnoses", "sketches"), 2)
ADDED_IN |= dict.fromkeys(("period_parts", "alarm_costs", "monitored_files"), 2)
ADDED_IN |= dict.fromkeys(("checkpoints", "stamps"), 3)
ADDED_IN |= dict.fromkeys(("coverage", "dismissals"), 4)


def create(database: sqlite3.Connection, terms: int) -> None:
    """Add what a database lacks of `schema.sql`, with room for templates of so many `terms`.

    The statements run one by one, since a script would commit the caller's transaction.
    """
    script = (resources.files("gaiacal.storage") / "schema.sql").read_text()
    coefficients = " ".join(f"c{term} float," for term in range(terms))
    for statement in script.format(coefficients=coefficients).split(";"):
        database.execute(statement)
    database.execute(f"pragma application_id = {APPLICATION_ID}")
    database.execute(f"pragma user_version = {FORMAT_VERSION}")


def tables(terms: int) -> dict[str, list[str]]:
    """The names of each table's columns, between its `id` and its `checksum`."""
    with closing(sqlite3.connect(":memory:")) as database:
        create(database, terms)
        query = "select seals.name, c.name from seals, pragma_table_info(seals.name) as c"
        found = grouped(database.execute(query), lambda row: row[0])
    return {table: [name for _, name in rows[1:-1]] for table, rows in found.items()}
