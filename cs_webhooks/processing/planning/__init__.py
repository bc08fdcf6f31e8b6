"""Deciding which calls a job has, and which of them can be made now."""
