"""The receivers of the site whose log is the fixture. The log holds their dotted names."""

import os
import signal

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


def cache(event, **kwargs):
    _act("cache", event)


def index(event, **kwargs):
    _act("index", event)


def rebuild(events, **kwargs):
    calls.append(("rebuild", [event.uid for event in events]))


#: Each function's signals and options.
CONNECTIONS = [
    ("entry_published", cache, {}),
    ("entry_published entry_unpublished", index, {}),
    ("burst_settled", rebuild, {"from_release": True, "quiet": 600, "max_wait": 3600}),
]
