"""Looking after the log: export, pruning and health."""
