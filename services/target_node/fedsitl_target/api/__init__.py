"""The target's REST API. Each route parses, authorises and calls one function."""
