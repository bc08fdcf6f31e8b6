"""One look at the running work, with all that is wrong with it.

The status, the admin's banners and the receivers' cards all show these findings. A new kind of
finding also needs its cause in `admin/shared/banner_causes.py`, or the log may not look for it.
"""

from dataclasses import dataclass, replace

from ..models import Call, Process
from ..processing.host import peers
from ..receivers.catalog import Catalog
from . import findings, health, outages, overdue, stranded, threads, waits
from .findings import Finding


@dataclass(frozen=True)
class Diagnosis:
    catalog: Catalog
    processes: list[Process]
    #: Oldest first, with one call for each batch.
    running: list[Call]
    #: The gates of the receivers that have calls in their queues.
    queues: dict[str, waits.GateState]
    due_work: list[overdue.DueWork]
    outages: dict[str, outages.Outage]
    findings: list[Finding]


def diagnose(
    max_overdue: float = health.OVERDUE_SECONDS, max_running: float = health.MAX_RUNNING_SECONDS
) -> Diagnosis:
    """The limits are in seconds. No query here reads more in a larger log."""
    catalog = peers.read_catalog()
    processes = health.live_processes()
    running = health.running_calls()
    with_queue = waits.select_gates_with_queue().values_list("name", flat=True)
    queues = waits.read_gates(with_queue, catalog)
    due_work = overdue.list_due_work(queues, catalog)
    due_receivers = [work.receiver for work in due_work if work.receiver]
    gates = list(outages.select_troubled_gates())
    down = outages.read_outages(gates, catalog)
    found = [
        *findings.about_hung(running, max_running),
        *findings.about_silent_processes(running),
        *outages.about_outages(down, catalog),
        *stranded.about_stranded_calls(catalog),
        *overdue.about_overdue_work(due_work, running, processes, catalog, max_overdue),
        *findings.about_unsent_alerts(max_overdue),
        *outages.about_series_of_failures(gates, catalog),
        *overdue.about_full_receivers(queues, running, catalog, max_overdue),
        *threads.about_lost_threads(processes),
        *threads.about_filled_threads(running, processes, due_receivers),
        *findings.about_late_calls(gates, catalog),
    ]
    found = [replace(each, receiver=catalog.get_present_name(each.receiver)) for each in found]
    return Diagnosis(catalog, processes, running, queues, due_work, down, found)
