"""The client's connection to a node, and its failures in words."""

from pathlib import Path
from typing import Any, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.node.addresses import is_loopback, node_url
from fedsitl.node.errors import Problem
from fedsitl.node.peers.calls import HEADERS, failure_reason, refusal_in_between
from fedsitl.node.peers.proxies import proxy_for
from fedsitl.node.peers.tls import client_context
from fedsitl.node.storage.database import Page, every

Model = TypeVar("Model", bound=BaseModel)

_CONNECT_SECONDS = 10.0  # for each of a name's addresses


class ApiError(FedsitlError):
    """The node refused a request, or could not be reached.

    Attributes:
        status: the HTTP status, or None if no answer came.
        request_id: by which the node's admin can find the request in its log.
    """

    def __init__(
        self, message: str, status: int | None = None, request_id: str | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.request_id = status, request_id


class Transport:
    """Takes the arguments of `Client`."""

    def __init__(
        self,
        url: str,
        token: str,
        ca_file: Path | None,
        client_cert: Path | None,
        client_key: Path | None,
        plain_http: bool,
        timeout: float,
    ) -> None:
        try:
            address = httpx.URL(node_url(url))
        except ValueError as error:
            raise ConfigError(f"The node's url is wrong: {error}.") from None
        if not (address.scheme == "https" or plain_http or is_loopback(address.host)):
            raise ConfigError("Plain HTTP would show the token. Use https://, or allow plain HTTP.")
        if not (token.strip().isascii() and token.strip().isprintable() and token.strip()):
            raise ConfigError("That is not a token. Copy it again, whole and on one line.")
        self._http = httpx.Client(
            base_url=address,
            headers={**HEADERS, "Authorization": f"Bearer {token.strip()}"},
            verify=client_context(ca_file, client_cert, client_key),
            proxy=None if is_loopback(address.host) else proxy_for(address),
            trust_env=False,
            timeout=httpx.Timeout(
                timeout, connect=min(timeout or _CONNECT_SECONDS, _CONNECT_SECONDS)
            ),
        )

    def close(self) -> None:
        self._http.close()

    def all_of(self, model: type[Model], path: str) -> list[Model]:
        items = every(lambda window: self.ask(Page[Any], "GET", path, params=dict(window)))
        return list(map(model.model_validate, items))

    def ask(self, model: type[Model], method: str, path: str, **request: Any) -> Model:
        reply = self.call(method, path, **request)
        try:
            return model.model_validate_json(reply.content)
        except ValidationError:
            raise self._not_a_node(reply) from None

    def call(self, method: str, path: str, **request: Any) -> httpx.Response:
        try:
            reply = self._http.request(method, path, **request)
        except httpx.HTTPError as error:
            raise ApiError(f"{self._http.base_url}: {failure_reason(error)}") from None
        if reply.is_success:
            return reply
        try:
            problem = Problem.model_validate_json(reply.content)
        except ValidationError:
            raise self._not_a_node(reply) from None
        raise ApiError(problem.detail, problem.status, problem.request_id)

    def _not_a_node(self, reply: httpx.Response) -> ApiError:
        if reply.status_code in (401, 403):
            return ApiError(refusal_in_between(reply.status_code), reply.status_code)
        message = f"{self._http.base_url} does not answer as a target node ({reply.status_code})."
        return ApiError(f"{message} Check the url, and any proxy between.", reply.status_code)
