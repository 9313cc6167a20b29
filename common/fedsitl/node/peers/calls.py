"""Every call from one node to another: guarded, bounded in size and time, never redirected."""

import asyncio
import socket
import ssl
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from ipaddress import ip_address

import httpx
from pydantic import ValidationError

from fedsitl.errors import ConfigError, DocumentError, FedsitlError
from fedsitl.model.threads import detached
from fedsitl.node.addresses import AddressError, Guard, host_of, literal_address
from fedsitl.node.errors import Problem
from fedsitl.node.peers.proxies import proxy_for
from fedsitl.node.peers.tls import client_context
from fedsitl.node.settings import BODY_MIB, NodeSettings
from fedsitl.version import __version__

# Web firewalls refuse a request without these.
HEADERS = {"User-Agent": f"fedsitl/{__version__}", "Accept": "application/json, */*;q=0.5"}

# Behind a proxy, the local resolver may never answer. It gets this share of a call's time.
_RESOLVER_SHARE = 0.2
# OpenSSL's codes for what its strict mode, Python's default from 3.13, demands of a certificate.
_NOT_STRICT = range(78, 95)


class UnreachableError(FedsitlError):
    """No whole answer came. Another attempt may fare better."""


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str]
    content: bytes

    @property
    def etag(self) -> str | None:
        etag = self.headers.get("etag", "")
        return etag if etag.isascii() and etag.isprintable() and 0 < len(etag) <= 200 else None

    @property
    def problem(self) -> Problem | None:
        """A node's own account of a refusal. Whatever stands in between gives none."""
        with suppress(ValidationError):
            return Problem.model_validate_json(self.content)
        return None

    @property
    def may_pass(self) -> bool:
        """Whether this is a failure that a later attempt may not meet."""
        return self.status >= 500 or self.status == 429


class Outbound:
    def __init__(self, settings: NodeSettings, guard: Guard) -> None:
        self.guard = guard
        self._settings = settings
        if settings.ca_file or settings.client_cert:
            _ = self._tls  # a wrong file is reported at start, not at the first call

    async def call(
        self,
        method: str,
        url: str,
        token: str,
        content: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Reply:
        self.guard.check_url(url)
        sent = {
            **HEADERS,
            "Authorization": f"Bearer {token}",
            "Accept-Encoding": "identity",
            **(headers or {}),
        }
        if content is not None:
            sent["Content-Type"] = "application/json"
        seconds = self._settings.pull_timeout_seconds
        try:
            async with asyncio.timeout(seconds):  # over the whole exchange, which ends a trickle
                return await self._exchange(
                    httpx.Request(method, url, headers=sent, content=content)
                )
        except TimeoutError:
            raise UnreachableError(
                f"It gave no whole answer in {seconds:g} s. Check that its node is running."
            ) from None
        except (httpx.HTTPError, ssl.SSLError) as error:
            raise UnreachableError(failure_reason(error)) from None
        except ConfigError as error:  # this side's proxy setting; the other's state is unknown
            raise UnreachableError(error.public) from None

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        settings = self._settings
        return client_context(settings.ca_file, settings.client_cert, settings.client_key)

    async def _exchange(self, request: httpx.Request) -> Reply:
        host = host_of(request.url)
        if proxy := proxy_for(request.url):
            if not self.guard.allowed.has_name(host):
                await self._checked_addresses(host, proxied=True)
            return await self._send(request, proxy)
        # The connection goes to an address that was checked, so a second look-up cannot differ.
        *others, last = await self._checked_addresses(host, proxied=False)
        # A dead address says nothing, so each but the last gets only its share of the time.
        share = self._settings.pull_timeout_seconds / (len(others) + 1)
        request.extensions = {"sni_hostname": host, "timeout": {"connect": share}}
        for address in others:
            request.url = request.url.copy_with(host=address)
            try:
                return await self._send(request, None)
            except (httpx.ConnectError, httpx.ConnectTimeout) as error:
                if _tls_failure(error):
                    raise
        request.extensions = {"sni_hostname": host}
        request.url = request.url.copy_with(host=last)
        return await self._send(request, None)

    async def _checked_addresses(self, host: str, proxied: bool) -> list[str]:
        literal = literal_address(host)
        patience = _RESOLVER_SHARE * self._settings.pull_timeout_seconds if proxied else None
        try:
            async with asyncio.timeout(patience):  # its TimeoutError is an OSError
                addresses = [str(literal)] if literal else await resolve(host)
        except (OSError, UnicodeError):
            if not proxied:
                raise UnreachableError(f"The name {host} is not known. Check the url.") from None
            if self.guard.private:
                return []
            raise AddressError(
                f"Only the proxy can resolve {host}, so its address cannot be checked. "
                "Have this node's admin list the name in allowed_sources."
            ) from None
        for address in addresses:
            self.guard.check_address(host, ip_address(address))
        return addresses

    async def _send(self, request: httpx.Request, proxy: httpx.Proxy | None) -> Reply:
        async with httpx.AsyncHTTPTransport(verify=self._tls, proxy=proxy) as transport:
            response = await transport.handle_async_request(request)
            content = bytearray()
            try:
                async for chunk in response.aiter_raw():
                    content += chunk
                    if len(content) > BODY_MIB * 2**20:
                        raise DocumentError(f"Its answer is over {BODY_MIB} MiB. Check the url.")
            finally:
                await response.aclose()
        return Reply(response.status_code, response.headers, bytes(content))


async def resolve(host: str) -> list[str]:
    """IPv4 first, as hospital networks seldom route IPv6."""
    found = await asyncio.wrap_future(
        detached(lambda: socket.getaddrinfo(host, None, type=socket.SOCK_STREAM))
    )
    return sorted(
        {str(entry[4][0]) for entry in found}, key=lambda address: (":" in address, address)
    )


def refusal_in_between(status: int) -> str:
    return (
        f"The answer {status} came from a firewall or proxy on the way, not from a node. Have its "
        "admin let these requests through, with their Authorization header."
    )


def _tls_failure(error: BaseException | None) -> ssl.SSLError | None:
    while error:
        waiting = isinstance(error, ssl.SSLWantReadError | ssl.SSLWantWriteError)
        if isinstance(error, ssl.SSLError) and not waiting:
            return error
        error = error.__cause__ or error.__context__
    return None


def failure_reason(error: Exception) -> str:
    """Never the other side's own words: they might come from a service that is not a node."""
    failure = _tls_failure(error)
    if isinstance(failure, ssl.SSLCertVerificationError) and failure.verify_code in _NOT_STRICT:
        return (
            "Its certificate, or its authority's, fails the strict check that Python makes from "
            f"3.13 on: {failure.verify_message.rstrip('.')}. Issue it again with keyUsage, "
            "critical basicConstraints and key identifiers, as docs/security.md shows."
        )
    if isinstance(failure, ssl.SSLCertVerificationError):
        return (
            f"Its certificate is not trusted: {failure.verify_message.rstrip('.')}. "
            "If a private authority issued it, set ca_file."
        )
    if failure:
        return f"TLS failed ({failure.reason}). Check that it serves https, and client_cert."
    if isinstance(error, httpx.TimeoutException):
        return "It gave no answer in time. Check that its node is running."
    if isinstance(error, httpx.ProxyError):
        return "The proxy refused the connection. Check HTTPS_PROXY and NO_PROXY."
    if isinstance(error, httpx.ConnectError):
        return "No connection could be made. Check the url, and that its node is running."
    return (
        "It broke off, or did not answer in HTTP. Check the url's scheme and port, and whether "
        "it asks for a client certificate."
    )
