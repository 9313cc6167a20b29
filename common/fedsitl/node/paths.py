"""Which part of a node a request is for."""

from starlette.types import Scope

PAGES = "/ui"
SIGN_IN = f"{PAGES}/sign-in"


def route_path(scope: Scope) -> str:
    """The path without a proxy's prefix."""
    return str(scope["path"].removeprefix(scope.get("root_path", "")))


def is_page(path: str) -> bool:
    return f"{path}/".startswith(f"{PAGES}/")
