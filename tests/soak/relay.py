"""A relay on loopback between the site and its database, whose connections can be cut."""

import socket
import threading
import time
from contextlib import suppress


class Relay:
    def __init__(self, port, target):
        self.target, self.sockets, self.down_until = target, set(), 0
        self.listener = socket.create_server(("127.0.0.1", port))
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, seconds):
        """Drop every connection, and each new one for some seconds."""
        self.down_until = time.monotonic() + seconds
        _drop(*self.sockets.copy())

    def close(self):
        _drop(self.listener, *self.sockets.copy())
        self.listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self.listener.accept()[0]
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError):
            if time.monotonic() < self.down_until:
                return
            with socket.create_connection(self.target) as server:
                self.sockets.update((client, server))
                answers = threading.Thread(target=_copy, args=[server, client], daemon=True)
                answers.start()
                _copy(client, server)
                answers.join()
                self.sockets.difference_update((client, server))


def _copy(source, sink):
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(65536):
            sink.sendall(data)
    # The database must learn at once that a killed client is gone, as it would without a relay.
    _drop(source, sink)


def _drop(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
