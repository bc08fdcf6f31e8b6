"""Retry, replay, discard, erase and export."""
