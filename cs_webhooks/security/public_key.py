"""Contentstack's signing key: fetched, kept in memory, and kept on when a fetch fails."""

import json
import logging
import threading
from functools import cache
from time import monotonic

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey

from ..common.fetch import fetch
from ..common.text import printable
from ..common.throttle import Throttle
from ..conf.validation import public_key
from ..events.lookup import dig
from .base import Rejection

logger = logging.getLogger("cs_webhooks")

#: The seconds that a fetch may take.
TIMEOUT = 3.0
# Without an expiry, a key that Contentstack has withdrawn would be trusted until a restart.
MAX_AGE_SECONDS = 3600


class KeySource:
    """The key at one URL."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._key: RSAPublicKey | None = None
        self._fetched_at = 0.0
        self._fetching = threading.Lock()
        # With no key every webhook is refused, so the first fetch is tried more eagerly.
        self._first_fetches = Throttle(5, 15)
        self._refreshes = Throttle(1, 60)

    def current(self) -> RSAPublicKey:
        is_expired = monotonic() - self._fetched_at > MAX_AGE_SECONDS
        if self._key is None:
            self._fetch(self._first_fetches)
        elif is_expired and not self._fetching.locked():
            self._fetch(self._refreshes)
        if self._key is None:
            raise Rejection(
                503,
                "public_key_unavailable",
                "Contentstack's public key could not be fetched. Check REGION and this server's "
                "access to the network, or pin the key in PUBLIC_KEYS.",
            )
        return self._key

    def refreshed(self) -> RSAPublicKey:
        """Fetch the key again after a bad signature, in case the key has been rotated."""
        self._fetch(self._refreshes)
        return self.current()

    def _fetch(self, throttle: Throttle) -> None:
        if not self._fetching.acquire(blocking=False):
            # Share the fetch that is under way.
            if self._fetching.acquire(timeout=TIMEOUT):
                self._fetching.release()
            return
        try:
            if throttle.allow():
                self._key = self._download()
                self._fetched_at = monotonic()
        except (OSError, ValueError, RecursionError) as error:
            logger.warning("Could not fetch Contentstack's public key: %s", printable(error))
        finally:
            self._fetching.release()

    def _download(self) -> RSAPublicKey:
        reply = fetch(self._url, {"Accept": "application/json"}, timeout=TIMEOUT, limit=2**16)
        if reply.status != 200:
            raise OSError(f"the answer was HTTP {reply.status}")
        try:
            return public_key(dig(json.loads(reply.body), "signing-key"))
        except ValueError:
            raise ValueError('the answer is not JSON with an RSA "signing-key"') from None


@cache
def key_source(url: str) -> KeySource:
    return KeySource(url)
