"""A seeded list of kills, freezes and cuts, and carrying it out."""

import math
import random
import signal
import time

from .audit import Fault

# The mean pause between two faults, in seconds.
PAUSE = 0.2
MOST_FROZEN = 2


def schedule(kills, lease, chance):
    """Each fault's kind and length. Every other freeze and every fourth cut outlasts the lease."""
    faults = [("kill", 0)] * kills
    for kind, share, long_every in (("freeze", 0.1, 2), ("cut", 0.05, 4)):
        for number in range(max(math.ceil(kills * share), 2)):
            leases = chance.uniform(0, 0.2) if number % long_every else chance.uniform(1.2, 2)
            faults.append((kind, leases * lease))
    chance.shuffle(faults)
    return faults


def inflict(fleet, relay, kills, lease, seed):
    """Returns the faults, once the last of them is over."""
    chance, done, frozen = random.Random(seed), [], {}

    def wait(seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            time.sleep(0.01)
            for fault in [each for each in frozen.values() if each.ended <= time.monotonic()]:
                fleet.signal(frozen.pop(fault.pid).pid, signal.SIGCONT)
                fault.ended = time.monotonic()

    def victim():
        deadline = time.monotonic() + 30
        while not (awake := [pid for pid in fleet.members() if pid not in frozen]):
            assert time.monotonic() < deadline, "No process is running."
            wait(0.01)
        return awake[int(luck * len(awake))]

    for kind, seconds in schedule(kills, lease, chance):
        pause, luck = chance.uniform(0, 2 * PAUSE), chance.random()
        wait(pause)
        while kind == "freeze" and len(frozen) >= MOST_FROZEN:
            wait(0.01)
        pid = None if kind == "cut" else victim()
        began = time.monotonic()
        if kind == "cut":
            relay.cut(seconds)
        else:
            fleet.signal(pid, signal.SIGKILL if kind == "kill" else signal.SIGSTOP)
        done.append(Fault(kind, pid, began, time.monotonic() + seconds))
        if kind == "freeze":
            frozen[pid] = done[-1]
        elif kind == "cut":
            # A kill would find nothing running meanwhile.
            wait(seconds)
    wait(max(fault.ended for fault in done) - time.monotonic() + 0.05)
    return done
