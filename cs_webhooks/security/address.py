"""The sender's IP address, as far as it can be trusted."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address

from django.http import HttpRequest

from ..conf import Endpoint
from ..conf.validation import Network
from .base import Rejection, get_header

Address = IPv4Address | IPv6Address


def find_client_address(
    request: HttpRequest, trusted_proxies: tuple[Network, ...]
) -> Address | None:
    """Return the last hop that is not a trusted proxy. Earlier hops are the sender's own claim."""
    peer = str(request.META.get("REMOTE_ADDR") or "")
    address = _parse_address(peer)
    if not trusted_proxies:
        return address
    # A proxy on a Unix socket has no address, and counts as this machine.
    proxy = address if peer else _parse_address("127.0.0.1")
    forwarded = get_header(request, "X-Forwarded-For")
    if not forwarded or not _is_within(proxy, trusted_proxies):
        return address
    for hop in reversed(forwarded.split(",")):
        address = _parse_address(hop.strip()[:100])
        if not _is_within(address, trusted_proxies):
            break
    return address


def check(request: HttpRequest, endpoint: Endpoint) -> None:
    if not endpoint.allowed_ips:
        return
    address = find_client_address(request, endpoint.trusted_proxies)
    if not _is_within(address, endpoint.allowed_ips):
        raise Rejection(
            403,
            "address_not_allowed",
            f"The sender's address ({address or 'unreadable'}) is not in ALLOWED_IPS. Behind a "
            "proxy, set TRUSTED_PROXIES.",
        )


def _is_within(address: Address | None, networks: Iterable[Network]) -> bool:
    return address is not None and any(address in network for network in networks)


@lru_cache(maxsize=256)
def _parse_address(text: str) -> Address | None:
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
