"""The Receivers page."""
