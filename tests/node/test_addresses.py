"""The guard's checking functions alone. No test here resolves a name or opens a connection."""

from ipaddress import ip_address

import pytest

from fedsitl.node.addresses import AddressError, AllowList, Guard

LISTED = Guard(AllowList.parse(["north.example", "*.trust.example", "10.1.0.0/16"]), loopback=True)
WIDE_OPEN = Guard(AllowList.parse(["0.0.0.0/0", "::/0"]), True, True, True)


@pytest.mark.parametrize(
    "host",
    [
        *("169.254.169.254", "2852039166", "0xa9fea9fe", "0251.0376.43518", "0.0.0.0", "0"),
        *("[::ffff:169.254.169.254]", "[64:ff9b::a9fe:a9fe]", "[2002:a9fe:a9fe::]", "[::]"),
        *("[fe80::1]", "[fd00:ec2::254]", "168.63.129.16", "100.100.100.200", "224.0.0.1"),
        "169.254.169.254.",
    ],
)
def test_no_setting_opens_a_metadata_or_special_address_in_any_spelling(host):
    with pytest.raises(AddressError, match="link-local, metadata or reserved"):
        WIDE_OPEN.check_url(f"https://{host}/")


@pytest.mark.parametrize(
    ("guard", "url", "reason"),
    [
        (Guard(), "https://north.example", None),
        (Guard(), "http://north.example", "Plain HTTP"),
        (Guard(plain_http=True), "http://north.example", None),
        (Guard(), "https://10.0.0.5", "private network"),
        (Guard(), "https://100.64.0.1", "private network"),
        (Guard(), "https://[fd12::1]", "private network"),
        (Guard(), "https://[::ffff:192.168.0.1]", "private network"),
        (Guard(), "http://127.1:8001", "own machine"),
        (Guard(), "https://LOCALHOST.", "own machine"),
        (Guard(), "https://[::1]", "own machine"),
        (Guard(loopback=True), "http://localhost:8001", None),
        (Guard(AllowList.parse(["127.0.0.1"])), "http://127.0.0.1:8001", None),
        (Guard(AllowList.parse(["north.example"])), "https://east.example", "allow-list"),
        (LISTED, "https://10.1.2.3", None),
        (LISTED, "https://10.2.2.3", "allow-list"),
        (LISTED, "http://127.0.0.1", "own machine"),
    ],
)
def test_what_a_url_alone_shows(guard, url, reason):
    if reason is None:
        assert guard.check_url(url) is None
    else:
        with pytest.raises(AddressError, match=reason):
            guard.check_url(url)


@pytest.mark.parametrize(
    ("guard", "host", "address", "reason"),
    [
        (Guard(), "north.example", "93.184.216.34", None),
        (Guard(), "north.example", "192.168.1.1", "private network"),
        (Guard(loopback=True), "north.example", "127.0.0.1", "own machine"),
        (LISTED, "north.example", "192.168.1.1", None),
        (LISTED, "north.example", "127.0.0.1", "own machine"),
        (LISTED, "north.example", "169.254.169.254", "metadata"),
        (LISTED, "a.trust.example", "192.168.1.1", None),
        (LISTED, "distrust.example", "192.168.1.1", "allow-list"),
        (LISTED, "east.example", "10.1.0.9", None),
        (LISTED, "east.example", "93.184.216.34", "allow-list"),
    ],
)
def test_what_a_name_may_resolve_to(guard, host, address, reason):
    if reason is None:
        assert guard.check_address(host, ip_address(address)) is None
    else:
        with pytest.raises(AddressError, match=reason) as refused:
            guard.check_address(host, ip_address(address))
        assert address not in str(refused.value)
