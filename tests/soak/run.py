"""One soak from its scratch database to its report."""

import json
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from dataclasses import asdict
from math import inf

from django.conf import settings
from django.db import connection
from django.db.models import Q
from django.utils import timezone

from cs_webhooks.models import (
    UNFINISHED,
    Attempt,
    Burst,
    Call,
    Delivery,
    Notice,
    ScheduledTask,
    Trigger,
)
from cs_webhooks.models.choices import PARKED_STATES
from tests.support.ports import free_port
from tests.support.running import wait_for

from . import journal, site
from .audit import Evidence, audit, list_invocations, successes
from .faults import inflict
from .fleet import Fleet
from .load import Load
from .models import Effect, Start
from .relay import Relay

PORTS = {"postgresql": 5432, "mysql": 3306}


def soak(options):
    """True if the audit found nothing."""
    if connection.vendor not in PORTS:
        raise SystemExit("The soak cuts connections, so it needs PostgreSQL or MariaDB.")
    print(f"Soaking on {connection.display_name}: seed {options.seed}, lease {options.lease:g} s")
    (settings.SOAK_FOLDER / "marks").mkdir()
    database = connection.settings_dict
    name, target = (
        database["NAME"],
        (database["HOST"], database["PORT"] or PORTS[connection.vendor]),
    )
    connection.creation.create_test_db(verbosity=0, autoclobber=True)
    with ExitStack() as cleanup:
        cleanup.callback(connection.creation.destroy_test_db, name, verbosity=0)
        evidence = _gather(options, target)
        _describe(evidence, options.lease)
        if options.keep:
            _keep(evidence, options.keep)
    findings = audit(evidence)
    for kind, found in findings.items():
        print(f"  {kind:<14}{len(found):>6}  target 0: {'MISSED' if found else 'met'}")
        for line in found[:10]:
            print(f"    {line}")
    return not any(findings.values())


def _gather(options, target):
    with ExitStack() as cleanup:
        fleet = Fleet(relay_port := free_port())
        cleanup.callback(fleet.close)
        relay = Relay(relay_port, target)
        cleanup.callback(relay.close)
        load = Load(fleet.port, options.seed, options.rate)
        began = time.monotonic()
        try:
            wait_for(lambda: load.sent)
            faults = inflict(fleet, relay, options.kills, options.lease, options.seed)
        finally:
            load.stop()
        site.LOAD_HAS_ENDED.touch()
        calm = time.monotonic()
        leftovers = _let_work_finish(fleet, options.settle)
    print(f"  {calm - began:.0f} s of load, and {time.monotonic() - calm:.0f} s more to finish")
    print(
        f"  {len(load.sent)} events acknowledged; sent again after {dict(Counter(load.refusals))}"
    )
    rows = defaultdict(dict)
    for pk, title, status in Delivery.objects.values_list("pk", "title", "status"):
        if status != "rejected":
            rows[title][pk] = status
    effects = list(Effect.objects.order_by("pk").values_list("receiver", "uid", "step"))
    leftovers += ["a process ended though nobody killed it"] * fleet.exits
    parked_calls = Call.objects.filter(state__in=PARKED_STATES)
    parked = [str(row) for row in parked_calls.values("delivery", "receiver", "state")]
    starts = [at.timestamp() for at in Start.objects.values_list("at", flat=True)]
    runs = journal.read()
    return Evidence(load.sent, dict(rows), runs, effects, faults, leftovers, parked, starts)


def _let_work_finish(fleet, patience_seconds):
    """Return what is left when all work has ended, or when none has for `patience_seconds`."""
    load_ended_at = timezone.now()
    fewest = inf
    while True:
        leftovers = _leftovers(load_ended_at)
        fleet.members()
        # Planning a backlog adds calls to the leftovers, so only the deliveries show progress.
        unfinished = Delivery.objects.filter(status__in=UNFINISHED).count()
        if unfinished < fewest:
            fewest = unfinished
            give_up_at = time.monotonic() + patience_seconds
        if not leftovers or time.monotonic() > give_up_at:
            return leftovers
        time.sleep(0.5)


def _leftovers(load_ended_at):
    busy = Q(status__in=UNFINISHED) | ~Q(held_resource=None) | ~Q(next_attempt_at=None)
    columns = ("pk", "status", "reason", "next_attempt_at", "held_resource")
    queries = (
        Delivery.objects.filter(busy).values(*columns),
        Burst.objects.filter(busy).values(*columns),
        Call.objects.exclude(line=None).values("delivery", "burst", "receiver", "state", "due_at"),
        Notice.objects.values("signal", "due_at", "tries"),
        ScheduledTask.objects.exclude(last_success_at__gt=load_ended_at).values(),
    )
    return [f"{rows.model.__name__} {row}" for rows in queries for row in rows.order_by("pk")]


def _describe(evidence, lease):
    """How much the faults did hit. A soak in which they hit nothing proves nothing."""
    for kind in ("kill", "freeze", "cut"):
        faults = [fault for fault in evidence.faults if fault.kind == kind]
        hits = sum(any(_hits(fault, run) for run in evidence.runs) for fault in faults)
        long = sum(fault.ended - fault.began > lease for fault in faults)
        lengths = "" if kind == "kill" else f", {long} outlasted the lease"
        print(f"  {len(faults)} {kind}s: {hits} hit a running receiver{lengths}")
    statuses = Counter(status for rows in evidence.rows.values() for status in rows.values())
    print(f"  deliveries: {dict(statuses)}; {Burst.objects.count()} bursts")
    print(f"  calls: {dict(Counter(run.outcome for run in evidence.runs))}")
    takeovers = Attempt.objects.filter(trigger=Trigger.TAKEOVER).count()
    repeats = sum(len(runs) - 1 for runs in successes(evidence).values())
    print(f"  {takeovers} takeovers; {repeats} plain calls that had returned were made again")
    _describe_gates_and_tasks(evidence)


def _describe_gates_and_tasks(evidence):
    outcomes = defaultdict(Counter)
    for run in evidence.runs:
        outcomes[run.receiver][run.outcome] += 1
    print(f"  {len(successes(evidence, 'receiver_down'))} outages: {dict(outcomes['outage'])}")
    print(f"  calls with a limit: {dict(outcomes['limited'])}")
    for name in ("dependant", "rated", "timed", "renamed"):
        print(f"  {name} calls: {dict(outcomes[name])}")
    for name in ("batched", "atomic_batch"):
        batches = len(list_invocations(evidence, name))
        print(f"  {name} calls: {dict(outcomes[name])} in {batches} batches")
    timeouts = sum("TimedOut" in str(each) for each in Attempt.objects.values_list("results"))
    print(f"  {timeouts} attempts timed out")
    print(f"  scheduled runs: {dict(outcomes['task'])}")


def _hits(fault, run):
    if fault.kind == "kill":
        return run.pid == fault.pid and run.ended is None
    return fault.pid in (None, run.pid) and run.began < fault.began < (run.ended or 0)


def _keep(evidence, folder):
    """What is needed to trace a finding, since the database is about to go."""
    tables = {
        "faults": map(asdict, evidence.faults),
        "deliveries": Delivery.objects.values("pk", "title", "status", "reason", "received_at"),
        "calls": Call.objects.values(),
        "attempts": Attempt.objects.values(),
    }
    for name, rows in tables.items():
        lines = (f"{json.dumps(row, default=str)}\n" for row in rows)
        (folder / f"{name}.jsonl").write_text("".join(lines))
