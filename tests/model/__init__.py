"""Random stories of webhooks, faults and operators' acts, checked against a model of the manual.

    scenario.py     the receivers, and what a webhook asks them to do
    model.py        what the manual says must, may and must not happen
    deliveries.py   the model's part for one delivery and its calls
    gates.py        the model's part for outages and limits
    bursts.py       the model's part for bursts
    clock.py        a story's time
    system.py       the real app, with a process to kill
    steps.py        each thing that can happen, done to both
    stories.py      choosing steps from a seed, playing them, and shortening a story that fails
    combinations/   stories with every option, which are checked against invariants

The tests use the app's public names, and reach inside only to keep its time from running.
`TEST_MODEL_SEEDS=200` plays more stories of each kind, and `TEST_MODEL_SEEDS=422-422` plays one.
`TEST_MODEL_SHRINK=1` shortens each story that fails.
"""
