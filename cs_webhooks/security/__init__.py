"""Proof that a request comes from the user's own stack, and keeping credentials out of the log."""
