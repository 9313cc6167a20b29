"""Which proxy a call goes through: one rule for both nodes and for the client."""

import urllib.request
from contextlib import suppress
from ipaddress import ip_network
from urllib.parse import unquote

import httpx

from fedsitl.errors import ConfigError
from fedsitl.node.addresses import host_of, literal_address


def proxy_for(url: httpx.URL) -> httpx.Proxy | None:
    """HTTPS_PROXY, unless NO_PROXY names the host, its domain or its network."""
    proxies, host = urllib.request.getproxies_environment(), host_of(url)
    if url.scheme != "https" or not (proxy := proxies.get("https")):
        return None  # a proxy could read the token of a plain request
    address = literal_address(host)
    for entry in proxies.get("no", "").lower().replace(",", " ").split():
        name = entry.lstrip("*.").removesuffix(f":{url.port or 443}")
        if entry == "*" or f".{host}".endswith(f".{name}"):
            return None
        with suppress(ValueError):
            if address and address in ip_network(entry, strict=False):
                return None
    return _parsed(proxy)


def _parsed(text: str) -> httpx.Proxy:
    """The password is taken off first, since people write # and @ in it as they are."""
    scheme, _, rest = text.strip().partition("://") if "://" in text else ("http", "", text)
    credentials, _, place = rest.rpartition("@")
    user, _, password = map(unquote, credentials.partition(":"))
    if scheme.lower().startswith("socks"):
        raise ConfigError(
            "HTTPS_PROXY names a SOCKS proxy, which is not supported. Name an HTTP proxy, or list "
            "the other node in NO_PROXY."
        )
    with suppress(httpx.InvalidURL, ValueError):
        if (url := httpx.URL(f"{scheme}://{place}")).host and (url.port or 0) < 2**16:
            return httpx.Proxy(url, auth=(user, password) if credentials else None)
    raise ConfigError("HTTPS_PROXY is not a URL. Write it as http://user:password@host:port.")
