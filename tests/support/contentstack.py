"""A stand-in for Contentstack's key server and Management API, on loopback."""

import json
import threading
from contextlib import suppress
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from .sending import STACK

TOKEN = "cs-management-token-of-the-tests"


class Contentstack(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.key = None
        self.webhook = {"name": "Site", "disabled": False, "unhealthy": {"state": False}}
        self.executions = []
        #: (path, query, headers) of each request.
        self.requests = []
        #: Played first, one to a request: (status, body, headers), "hang", "trickle" (the right
        #: answer, slowly), a function, or None.
        self.script = []
        self.closing = threading.Event()
        self.honours_dates = True
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def answer(self, path, query, headers):
        if path == "/keys":
            return 200, {"signing-key": self.key}, {}
        if (headers["authorization"], headers["api_key"]) != (TOKEN, STACK):
            return 401, {"error_message": "You're not allowed in here.", "error_code": 105}, {}
        if path == "/v3/webhooks/hook1":
            return 200, {"webhook": self.webhook}, {}
        if path != "/v3/webhooks/hook1/executions":
            return 422, {"error_message": "The webhook was not found."}, {}
        time = datetime.fromisoformat
        found = [
            each
            for each in sorted(self.executions, key=lambda e: e["created_at"], reverse=True)
            if not self.honours_dates
            or time(query["from"]) <= time(each["created_at"]) <= time(query["to"])
        ]
        return 200, {"webhooks": found[int(query["skip"]) :][: min(int(query["limit"]), 100)]}, {}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        request = (url.path, dict(parse_qsl(url.query)), self.headers)
        server.requests.append(request)
        step = server.script.pop(0) if server.script else None
        if step == "hang":
            server.closing.wait(30)
            return
        pause, step = (0.02, None) if step == "trickle" else (0, step)
        status, body, headers = (step() if callable(step) else step) or server.answer(*request)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        with suppress(ConnectionError):
            while body and pause and not server.closing.wait(pause):
                self.wfile.write(body[:5])
                body = body[5:]
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass
