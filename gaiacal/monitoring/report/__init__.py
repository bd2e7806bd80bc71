"""The report: one HTML page on a bank's templates and health."""
