"""Which addresses a node may call. Nothing here opens a connection or asks for a name."""

import re
import socket
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import Annotated, Self

import httpx
from pydantic import AfterValidator, StringConstraints

from fedsitl.errors import FedsitlError

IPAddress = IPv4Address | IPv6Address

_HOST_NAME = re.compile(r"(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*")
_TRANSLATED = ip_network("64:ff9b::/96")
# Clouds hand out credentials at these, as they do at link-local addresses.
_METADATA = frozenset(map(ip_address, ("168.63.129.16", "100.100.100.200", "fd00:ec2::254")))


class AddressError(FedsitlError):
    """A URL leads where this node may not go."""


def node_url(text: str) -> str:
    try:
        url = httpx.URL(text)
        port = 80 if url.port is None else url.port
        plain = url.scheme in ("http", "https") and url.host and 0 < port < 65536
    except (httpx.InvalidURL, ValueError):
        plain = False
    if not plain or url.userinfo or "?" in text or "#" in text:
        raise ValueError("give http:// or https://, a host, and no password or query")
    return text.rstrip("/")


NodeUrl = Annotated[str, StringConstraints(max_length=2000), AfterValidator(node_url)]


def literal_address(host: str) -> IPAddress | None:
    """The address that `host` spells out, in any form that a resolver would take for one."""
    with suppress(ValueError):
        return _unwrapped(ip_address(host))
    with suppress(OSError, ValueError):
        return IPv4Address(socket.inet_aton(host))  # such as 127.1 and 0x7f000001
    return None


def is_loopback(host: str) -> bool:
    address = literal_address(host)
    return address.is_loopback if address else host.lower() == "localhost"


@dataclass(frozen=True)
class AllowList:
    names: tuple[str, ...] = ()
    networks: tuple[IPv4Network | IPv6Network, ...] = ()

    @classmethod
    def parse(cls, entries: Iterable[str]) -> Self:
        names, networks = [], []
        for entry in map(str.lower, entries):
            try:
                networks.append(ip_network(entry, strict=False))
            except ValueError:
                if not _HOST_NAME.fullmatch(entry):
                    raise ValueError(
                        f'allowed_sources holds "{entry}"; list host names, *.domains, addresses '
                        "or networks, without a scheme or port"
                    ) from None
                names.append(entry)
        return cls(tuple(names), tuple(networks))

    def __bool__(self) -> bool:
        return bool(self.names or self.networks)

    def has_name(self, host: str) -> bool:
        return any(
            host.endswith(name[1:]) if name.startswith("*") else host == name for name in self.names
        )

    def has_address(self, address: IPAddress) -> bool:
        return any(address in network for network in self.networks)


@dataclass(frozen=True)
class Guard:
    """With an allow-list, what it names. Without one, public addresses and what the flags add."""

    allowed: AllowList = field(default_factory=AllowList)
    plain_http: bool = False
    loopback: bool = False
    private: bool = False

    def check_url(self, url: str) -> None:
        """All that can be told before the name is resolved."""
        parsed = httpx.URL(url)
        host = host_of(parsed)
        address = IPv4Address("127.0.0.1") if host == "localhost" else literal_address(host)
        if address:
            self.check_address(host, address)
        elif self.allowed and not (self.allowed.networks or self.allowed.has_name(host)):
            raise _refusal(host, "is not on this node's allow-list")
        if parsed.scheme != "https" and not (self.plain_http or is_loopback(host)):
            raise AddressError(
                f"Plain HTTP to {host} would send the token in the clear. Use https://, or set "
                "call_plain_http = true under [node] if the network between the two is trusted."
            )

    def check_address(self, host: str, address: IPAddress) -> None:
        """One of the addresses that `host` resolves to. Errors do not give it away."""
        address = _unwrapped(address)
        special = address.is_link_local or address.is_multicast or address.is_unspecified
        if special or address in _METADATA or (address.is_reserved and not address.is_loopback):
            raise AddressError(
                f"{host} is a link-local, metadata or reserved address, where no node can be. "
                "Correct the url."
            )
        if self.allowed.has_address(address):
            return
        if address.is_loopback:
            # Another's name server could point any name here, so the url itself must say loopback.
            permitted = self.allowed.has_name(host) if self.allowed else self.loopback
            if not (permitted and is_loopback(host)):
                raise _refusal(host, "is this node's own machine")
        elif self.allowed:
            if not self.allowed.has_name(host):
                raise _refusal(host, "is not on this node's allow-list")
        elif not (self.private or _is_public(address)):
            raise _refusal(host, "is in a private network")


def host_of(url: httpx.URL) -> str:
    return url.raw_host.decode().lower().rstrip(".")


def _refusal(host: str, why: str) -> AddressError:
    return AddressError(
        f"{host} {why}. Correct the url, or have this node's admin list it in allowed_sources."
    )


def _is_public(address: IPAddress) -> bool:
    return address.is_global and not (isinstance(address, IPv6Address) and address.is_site_local)


def _unwrapped(address: IPAddress) -> IPAddress:
    """The IPv4 address inside an IPv6 one that only carries it."""
    if isinstance(address, IPv4Address):
        return address
    if address in _TRANSLATED:
        return IPv4Address(address.packed[-4:])
    return address.ipv4_mapped or address.sixtofour or IPv6Address(address.packed)
