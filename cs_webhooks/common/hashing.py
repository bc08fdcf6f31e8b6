"""The hash behind stored keys. The hash can never change, as old rows are compared with new."""

import hashlib


def short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def hash_name(name: str) -> str:
    """The key of a receiver or a line. MariaDB would compare the names without regard to case."""
    return short_hash(name.encode(errors="surrogatepass"))
