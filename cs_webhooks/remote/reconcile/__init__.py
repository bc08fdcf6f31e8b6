"""Reconcile: store the changes that the Sync API lists and that the log lacks.

Start with `reconciler.py`, which has the steps. `classifier.py` decides whether a change is stored.
`refill.py` fills one receiver from the same listing.
"""
