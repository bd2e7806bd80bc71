"""The SQLite file. All of gaiacal's SQL is here, behind `Snapshot` and `Revision`."""
