"""From a stored row to its receivers. Read run_job.py first: it names the steps.

docs/explanation/architecture.md follows one delivery through these modules.
"""
