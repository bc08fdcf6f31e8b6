"""A request's way into the log: its row, its answer, and the record of a refusal."""
