"""A TCP relay on loopback. Cutting it looks to a client like its server being restarted.

It can also go silent, as a stuck proxy does: its connections stay open and carry nothing.
"""

import socket
import threading
from contextlib import suppress

from .ports import free_port


class Relay:
    def __init__(self, host, port):
        self.target, self.port, self.sockets = (host, port), free_port(), []
        #: The clients' sockets: all that were accepted, and those that have ended since.
        self.accepted, self.ended = set(), set()
        self.silent, self.silences_new_clients = set(), False
        self.open()

    def go_silent(self, *, for_good=False):
        """Unless it is `for_good`, a client that connects again is served."""
        self.silences_new_clients = for_good
        self.silent.update(self.sockets)

    def open(self):
        listener = socket.create_server(("127.0.0.1", self.port))
        self.sockets.append(listener)
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()

    def cut(self):
        while self.sockets:
            with suppress(OSError), self.sockets.pop(0) as each:
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                client, server = listener.accept()[0], socket.create_connection(self.target)
                self.sockets += [client, server]
                self.accepted.add(client)
                if self.silences_new_clients:
                    self.silent.update((client, server))
                for pair in ((client, server), (server, client)):
                    threading.Thread(target=self._copy, args=pair, daemon=True).start()

    def _copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                if source not in self.silent:
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
        if source in self.accepted:
            self.ended.add(source)
