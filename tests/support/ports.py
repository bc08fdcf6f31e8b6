"""Ports on loopback, which tests that run in parallel never share."""

import atexit
import random
import socket
from collections import deque

# Below the ports that the system hands out by itself, so that no client takes one meanwhile.
_PORTS = range(20_000, 32_000)
_MOST_RESERVATIONS = 50
_reservations = deque()


def free_port():
    """A TCP port on which nothing listens, and that no other test process will be given.

    A UDP socket with the same number is the reservation. It leaves the TCP port free, also while
    a server restarts, and ends with this process.
    """
    while True:
        port = random.SystemRandom().choice(_PORTS)
        reservation = socket.socket(type=socket.SOCK_DGRAM)
        try:
            reservation.bind(("127.0.0.1", port))
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            reservation.close()
            continue
        _reservations.append(reservation)
        if len(_reservations) > _MOST_RESERVATIONS:
            _reservations.popleft().close()
        return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@atexit.register
def _release_ports():
    while _reservations:
        _reservations.pop().close()
