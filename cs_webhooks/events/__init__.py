"""Bytes to `Event`. Nothing here touches the database, the settings or the rest of the app."""

from .decoding import InvalidPayload
from .event import Event, JobCounts, ReleaseItem
from .parsing import parse_event

__all__ = ["Event", "InvalidPayload", "JobCounts", "ReleaseItem", "parse_event"]
