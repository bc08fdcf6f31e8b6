"""The sender's IP address, as far as it can be trusted."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address

from django.http import HttpRequest

from ..conf import Endpoint
from ..conf.validation import Network
from .base import Rejection, header

Address = IPv4Address | IPv6Address


def client_address(request: HttpRequest, trusted_proxies: tuple[Network, ...]) -> Address | None:
    """The last hop that is not a trusted proxy. Anything before it is the sender's own claim."""
    peer = str(request.META.get("REMOTE_ADDR") or "")
    address = _parse(peer)
    # A proxy on a Unix socket has no address, and counts as this machine.
    if trusted_proxies and _within(address if peer else _parse("127.0.0.1"), trusted_proxies):
        forwarded = header(request, "X-Forwarded-For")
        for hop in reversed(forwarded.split(",") if forwarded else []):
            address = _parse(hop.strip()[:100])
            if not _within(address, trusted_proxies):
                break
    return address


def check(request: HttpRequest, endpoint: Endpoint) -> None:
    if not endpoint.allowed_ips:
        return
    address = client_address(request, endpoint.trusted_proxies)
    if not _within(address, endpoint.allowed_ips):
        raise Rejection(
            403,
            "address_not_allowed",
            f"The sender's address ({address or 'unreadable'}) is not in ALLOWED_IPS. Behind a "
            "proxy, set TRUSTED_PROXIES.",
        )


def _within(address: Address | None, networks: Iterable[Network]) -> bool:
    return address is not None and any(address in network for network in networks)


@lru_cache(maxsize=256)
def _parse(text: str) -> Address | None:
    """Some proxies add a port, and dual-stack servers write IPv4 addresses as IPv6."""
    if text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
