"""Backfill: store the events that Contentstack tried to send and that the log lacks."""
