"""One run of a job: its claim, its calls and their results. Read steps.py first."""
