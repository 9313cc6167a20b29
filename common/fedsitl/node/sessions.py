"""A browser's sign-in. Its cookie holds the token, encrypted, so revoking the token ends it too."""

import base64
import hmac
from contextlib import suppress

from cryptography.fernet import Fernet, InvalidToken
from starlette.requests import HTTPConnection
from starlette.responses import Response

from fedsitl.node.paths import PAGES
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.state import center_secret

SESSION_HOURS = 8


class Sessions:
    def __init__(self, settings: NodeSettings, kind: Kind) -> None:
        self._key = hmac.digest(
            center_secret(settings.state_dir), f"{kind} pages".encode(), "sha256"
        )
        self._cipher = Fernet(base64.urlsafe_b64encode(self._key))
        self._path = f"{settings.prefix}{PAGES}"
        self._secure = (settings.public_url or "").startswith("https:")
        # Browsers share cookies between the ports of a host, so each node has a name of its own.
        self._name = f"fedsitl-{self._keyed('cookie')[:8]}"

    def open(self, request: HTTPConnection, response: Response, token: str) -> None:
        response.set_cookie(
            self._name,
            self._cipher.encrypt(token.encode()).decode(),
            path=self._path,
            secure=self._secure or request.url.scheme == "https",
            httponly=True,
        )

    def close(self, response: Response) -> None:
        response.delete_cookie(self._name, self._path)

    def token(self, request: HTTPConnection) -> str | None:
        with suppress(InvalidToken, ValueError):
            cookie = request.cookies.get(self._name, "")
            return self._cipher.decrypt(cookie, ttl=SESSION_HOURS * 3600).decode()
        return None

    def form_key(self, request: HTTPConnection) -> str:
        """Every form carries it, which a page of another site cannot do."""
        return self._keyed(f"form {request.cookies.get(self._name, '')}")

    def _keyed(self, text: str) -> str:
        return hmac.digest(self._key, text.encode(), "sha256").hex()
