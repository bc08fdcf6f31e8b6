"""Scratch databases and the processes that use them. All are removed afterwards."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from statistics import median, quantiles
from urllib.parse import urlsplit
from uuid import uuid4

import psycopg


class Arena(ExitStack):
    def __init__(self, server_url, peers_python, broker_url):
        super().__init__()
        self.server_url, self.peers_python, self.broker_url = server_url, peers_python, broker_url

    def database(self, role="worker"):
        name = f"cs_webhooks_bench_{uuid4().hex[:8]}"
        self._execute(f"CREATE DATABASE {name}")
        self.callback(self._execute, f"DROP DATABASE {name} WITH (FORCE)")
        url = urlsplit(self.server_url)._replace(path=name).geturl()
        self.contestant(url, role)("command", "migrate", "--run-syncdb")
        return url

    def start(self, database, role, *module, variables=(), **options):
        environment = {
            **os.environ,
            "DJANGO_SETTINGS_MODULE": "tests.benchmarks.settings",
            "BENCH_DATABASE": database,
            "BENCH_ROLE": role,
            "BENCH_BROKER_URL": self.broker_url,
            **dict(variables),
        }
        python = self.peers_python if role == "peers" else sys.executable
        process = subprocess.Popen([python, "-m", *module], env=environment, text=True, **options)
        self.callback(process.wait)
        self.callback(process.terminate)
        return process

    def contestant(self, database, role="worker"):
        """Returns a function that has the new process run one step."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = self.start(database, role, "tests.benchmarks.contestant", **pipes)

        def ask(*step):
            print(json.dumps(step), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline() or sys.exit(f"{step} failed."))

        return ask

    def _execute(self, statement):
        with psycopg.connect(self.server_url, autocommit=True) as connection:
            connection.execute(statement)


def interleave(rounds, steps):
    """Each step's seconds in each round. A warm-up round is dropped, and the order rotates."""
    names, times = list(steps), {name: [] for name in steps}
    for number in range(rounds + 1):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            times[name].append(steps[name]())
    return {name: values[1:] for name, values in times.items()}


def report(label, ratio, detail, at_least=None, at_most=None):
    verdict = ""
    if at_least or at_most:
        met = ratio >= at_least if at_least else ratio <= at_most
        target = f">= {at_least}" if at_least else f"<= {at_most}"
        verdict = f"target {target}: {'met' if met else 'MISSED'}"
    print(f"  {label:<34}{ratio:6.2f} x  {detail:<44}{verdict}".rstrip(), flush=True)


def report_rounds(label, above, below, shown, **target):
    """The median of the rounds' own ratios, so that a slow moment hits both sides."""
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    low, middle, high = quantiles(ratios)
    report(
        label, middle, f"{median(shown) * 1000:.2f} ms; quartiles {low:.2f} to {high:.2f}", **target
    )
