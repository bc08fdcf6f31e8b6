"""Random stories in which each seed also chooses the receivers' options.

With `after`, batches, rates, time limits and renames, the manual allows too many orders of work to
predict one. So these stories check what must hold in all of them, and a process may die at any
statement.

    cast.py      a seed's receivers
    promises.py  what must hold at each invocation, when a worker is idle, and at the end
    site.py      the real app with those receivers, and a process to kill
    steps.py     each thing that can happen, and choosing the steps from a seed
"""
