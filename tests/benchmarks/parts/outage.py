"""A search index that is down for an hour, comes back, and is then down for a week."""

import time
from collections import defaultdict

from ..arena import SUCCEEDED, stop, wait_until
from ..reporting import report, report_count
from ..troubled_site import FAST_CLOCK_SETTINGS, TroubledSite

HOUR_SECONDS = 3600
WEEK_SECONDS = 7 * 24 * HOUR_SECONDS
VERSIONS_OF_AN_ENTRY = 5


def run(arena):
    site = TroubledSite(arena, **FAST_CLOCK_SETTINGS)
    count = arena.size(500)
    real_seconds = arena.size(30)
    print(f"The index is down for an hour, played in {real_seconds} s, during {count} events")
    _play_outage(site, "hour", count, HOUR_SECONDS, real_seconds)
    _report_noise(site)
    print("The index comes back just after a failed probe, and the clock runs at its real speed")
    _recover(site, count)

    # With fewer entries than OUTAGE_AFTER, the receiver would never count as down.
    more = arena.size(100, least=50)
    print(f"The index is down for a week, played in {real_seconds} s, during {more} events")
    tries_before = site.count_notes("refused")
    _play_outage(site, "week", more, WEEK_SECONDS, real_seconds)
    tries = site.count_notes("refused") - tries_before
    site.folder.down.unlink()
    site.folder.set_speed(60)
    site.database.wait_until_finished()
    # The log also has the rejected requests by which the dispatchers were started.
    unsuccessful = count + more - site.database.sql(SUCCEEDED)
    detail = f"{tries} failed tries and probes"
    report_count("deliveries that did not succeed", unsuccessful, 0, 0, detail)
    report_count("delivery_failed alerts", site.count_notes("delivery_failed"), 0, 0)


def _play_outage(site, name, count, site_seconds, real_seconds):
    """Spread the events evenly over the outage, and leave the index down."""
    entries = count // VERSIONS_OF_AN_ENTRY
    site.folder.down.touch()
    site.folder.set_speed(site_seconds / real_seconds)
    began = time.monotonic()
    for number in range(count):
        version, entry = divmod(number, entries)
        site.publish("indexed", f"{name}{entry}", version + 1)
        time.sleep(max(began + real_seconds * (number + 1) / count - time.monotonic(), 0))
    site.folder.set_speed(1)


def _report_noise(site):
    log = site.folder.log.read_text()
    detail = f"{len(log.splitlines())} log lines"
    report_count("tracebacks", log.count("Traceback (most recent call last)"), 0, 19, detail)
    alerts = site.count_notes("receiver_down") + site.count_notes("delivery_failed")
    report_count("alerts", alerts, 1, 1)
    operator = site.arena.contestant(site.database, "after_response", site.variables)
    report_count("banners that name the receiver", operator("outage.count_banners"), 1, 1)
    report_count("exit status, with the receiver as a problem", operator("outage.ask_status"), 1, 1)
    stop(operator.process)


def _recover(site, count):
    probes = site.count_notes("refused")
    site.folder.set_speed(20)
    wait_until(lambda: site.count_notes("refused") > probes)
    site.folder.set_speed(1)
    site.folder.down.unlink()
    mended_at = time.time()
    site.database.wait_for_results(count)
    calls = site.folder.read_notes("indexed")
    waits = [call["began"] - mended_at for call in calls]
    own_seconds = sum(call["time"] - call["began"] for call in calls)
    detail = f"first {min(waits):.1f} s; receiver's own {own_seconds:.1f} s"
    report(
        "until the last call began",
        max(waits),
        detail,
        at_most=round(60 + own_seconds, 1),
        unit="s",
    )
    versions = defaultdict(list)
    for call in calls:
        versions[call["uid"]].append(call["version"])
    in_order = list(range(1, VERSIONS_OF_AN_ENTRY + 1))
    report_count("entries out of order", sum(seen != in_order for seen in versions.values()), 0, 0)
    report_count("receiver_recovered signals", site.count_notes("receiver_recovered"), 1, 1)
