"""Requests over HTTP, to a server on loopback."""

import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

from . import bodies


def send(port, path, count, gap, senders):
    """One request every `gap` seconds. Returns their latencies and the number of 200s.

    A latency counts from when the request was meant to leave.
    """
    prepared = [(body, bodies.headers(body)) for body in (bodies.body(8000) for _ in range(count))]
    start = time.perf_counter() + 0.3

    def one(number):
        planned = start + number * gap
        time.sleep(max(planned - time.perf_counter(), 0))
        connection = HTTPConnection("127.0.0.1", port, timeout=60)
        connection.request("POST", path, *prepared[number])
        status = connection.getresponse().status
        connection.close()
        return time.perf_counter() - planned, status

    with ThreadPoolExecutor(senders) as threads:
        latencies, statuses = zip(*threads.map(one, range(count)), strict=True)
    return latencies, statuses.count(200)
