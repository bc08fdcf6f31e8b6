"""The receivers of the site whose log is the fixture. The log holds their dotted names."""

import os
import signal

from cs_webhooks import exceptions

#: The (receiver, uid, version) of each call, or ("rebuild", uids) for a burst.
calls = []
#: While this is true, a receiver misbehaves if the entry's field of its name says so.
broken = False


def _act(name, event):
    calls.append((name, event.uid, event.version))
    fault = event.subject.get(name) if broken else None
    if fault == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if fault == "fail":
        raise ConnectionError(f"The {name} is down.")
    if fault == "postpone":
        # Not imported by name, because 1.0.0 does not have it.
        raise exceptions.Postpone(90)


def cache(event, **kwargs):
    _act("cache", event)


def index(event, **kwargs):
    _act("index", event)


def rebuild(events, **kwargs):
    calls.append(("rebuild", [event.uid for event in events]))
    if broken and any(event.subject.get("rebuild") == "fail" for event in events):
        raise ConnectionError("The build is down.")


def preview(event, **kwargs):
    _act("preview", event)


def mail(event, **kwargs):
    _act("mail", event)


def transcode(event, **kwargs):
    _act("transcode", event)


#: Each function's signals and options.
CONNECTIONS = [
    ("entry_published", cache, {}),
    ("entry_published entry_unpublished", index, {}),
    ("burst_settled", rebuild, {"from_release": True, "quiet": 600, "max_wait": 3600}),
]
#: The site as it was with 1.1.0, whose new options these use.
CONNECTIONS_1_1 = [
    *CONNECTIONS,
    ("entry_created", preview, {"delay": 120, "latest_only": True}),
    ("entry_updated", preview, {"latest_only": True}),
    ("entry_deleted", mail, {}),
]
#: Only that site's worker had this receiver.
WORKERS_CONNECTION = ("asset_published", transcode, {})


def search(event, **kwargs):
    _act("search", event)


def feed(event, **kwargs):
    _act("feed", event)


def translate(event, **kwargs):
    _act("translate", event)


#: The site as it was with 1.2.0. Each of the added functions has a content type of its own.
CONNECTIONS_1_2 = [
    *CONNECTIONS,
    ("entry_published", mail, {"content_type": "mail"}),
    ("entry_published", translate, {"content_type": "translate"}),
    ("entry_published", preview, {"content_type": "preview", "delay": 120}),
    ("entry_published", transcode, {"content_type": "transcode", "concurrency": 1}),
    ("entry_published", search, {"content_type": "search", "outage_after": 2}),
    ("entry_published", feed, {"content_type": "feed", "outage_after": 2}),
]
