"""The hash behind stored keys. It can never change, because old rows are compared with new."""

import hashlib


def short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
