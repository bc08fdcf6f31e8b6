"""A site whose receivers depend on a service that can be down, and that alerts its operator.

An entry's field `service` names a file, and the word in that file says how the service behaves.
"""

import os
import signal
import time
from pathlib import Path

from django.conf import settings

from cs_webhooks import signals
from cs_webhooks.exceptions import RetryAfter
from tests.app.receivers import note, wait_at

from .urls import urlpatterns

__all__ = ["urlpatterns"]


def use_service(event):
    about = {"uid": event.uid, "version": event.version}
    service = Path(event.subject["service"])
    state = service.read_text()
    note("start", **about)
    time.sleep(event.subject.get("sleep", 0))
    wait_at(event.subject.get("gate"))
    if take_kill_order(service):
        note("killed", **about)
        os.kill(os.getpid(), signal.SIGKILL)
    if state == "up":
        note("end", **about)
        return
    note("error", **about)
    # RetryAfter brings the probes forward, which keeps the tests short.
    raise RetryAfter(1) if state == "busy" else ConnectionError("The service is down.")


def take_kill_order(service):
    """Only one process can delete the file."""
    try:
        service.with_suffix(".kill").unlink()
    except FileNotFoundError:
        return False
    return True


def index(event, **kwargs):
    use_service(event)


def render(event, **kwargs):
    use_service(event)


def alert(signal, **kwargs):
    note("alert", signal=signal.name)
    wait_at(getattr(settings, "ALERT_GATE", None))


signals.entry_updated.connect(index, outage_after=3)
signals.entry_created.connect(render, concurrency=2)
for each in (signals.receiver_down, signals.receiver_recovered, signals.delivery_failed):
    each.connect(alert)
