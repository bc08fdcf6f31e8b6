"""Reconcile: store the changes that the Sync API lists and that the log lacks."""
