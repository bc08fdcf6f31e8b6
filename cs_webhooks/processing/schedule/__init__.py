"""Housekeeping without cron. A scheduled task is a row that whichever process comes first claims.

`task_rows.py` has the row's reads and writes, `task_runs.py` one run of a task, and `scheduler.py`
the thread that starts the runs that are due. The tasks themselves are in
`operations/housekeeping.py`, and the app registers them.
"""
