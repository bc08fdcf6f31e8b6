"""Two gunicorn workers with the README's settings, and the receivers of yardsticks/trouble.py."""

import json
from http.client import HTTPConnection
from tempfile import TemporaryDirectory

from . import bodies
from .arena import OURS, wait_until
from .yardsticks.trouble import SharedFolder

README_SETTINGS = {
    "RETRY_DELAYS": [10, 60, 300, 900, 3600, 10800, 28800, 43200],
    "OUTAGE_AFTER": 5,
}
# Dispatchers sleep and renew their leases by the real clock, whatever the site's clock says.
FAST_CLOCK_SETTINGS = {"POLL_SECONDS": 0.1, "LEASE_SECONDS": 86400}
WORKERS = 2


class TroubledSite:
    def __init__(self, arena, **settings):
        self.arena = arena
        self.folder = SharedFolder(arena.enter_context(TemporaryDirectory()))
        self.database = arena.database()
        self.variables = {
            "BENCH_FOLDER": str(self.folder.path),
            "BENCH_SETTINGS": json.dumps({**README_SETTINGS, **settings}),
        }
        self.port = arena.gunicorn(self.database, "after_response", self.variables)
        wait_until(self._start_a_dispatcher, seconds=60)

    def _start_a_dispatcher(self):
        """Return whether every worker has had a request, and so has a dispatcher."""
        self._request("GET", OURS)
        return self.database.sql("SELECT count(*) FROM cs_webhooks_process") == WORKERS

    def publish(self, content_type, uid, version=1):
        payload = json.loads(bodies.body(8000))
        payload["data"]["content_type"]["uid"] = content_type
        payload["data"]["entry"].update(uid=uid, _version=version)
        body = json.dumps(payload).encode()
        assert self._request("POST", OURS, body, bodies.headers(body)) == 200

    def _request(self, *request):
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        connection.request(*request)
        status = connection.getresponse().status
        connection.close()
        return status

    def count_notes(self, what):
        return len(self.folder.read_notes(what))
