"""A typed client for a target node's API. See docs/python.md."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, Self, TypeVar
from urllib.parse import quote

import httpx
import pandas as pd
from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from fedsitl.data.patients import Patients
from fedsitl.data.study import Study
from fedsitl.errors import ConfigError, FedsitlError
from fedsitl.exchange.documents.release import Release
from fedsitl.exchange.queries.comparison import Comparison
from fedsitl.node.addresses import is_loopback, node_url
from fedsitl.node.errors import Problem
from fedsitl.node.peers.calls import HEADERS, failure_reason, refusal_in_between
from fedsitl.node.peers.messages import StudyOffer
from fedsitl.node.peers.proxies import proxy_for
from fedsitl.node.peers.tls import client_context
from fedsitl.node.storage.database import Page, every
from fedsitl.result import Result
from fedsitl_target.analysis.cohorts import CohortView, Erasure
from fedsitl_target.analysis.fits import FitView
from fedsitl_target.analysis.results import ResultSummary
from fedsitl_target.network.centers import SourceView
from fedsitl_target.network.invitations import NewInvitation

Model = TypeVar("Model", bound=BaseModel)
Version = int | Literal["latest", "current"]

_POLL_SECONDS = 0.25
_CONNECT_SECONDS = 10.0  # for each of a name's addresses


class ApiError(FedsitlError):
    """The node refused a request, or with a `status` of None could not be reached."""

    def __init__(
        self, message: str, status: int | None = None, request_id: str | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.request_id = status, request_id


class FitError(FedsitlError):
    """A fit failed, or did not end in time."""


class Client:
    """Calls a target node. Close it after use, or use it in a `with` block.

    Args:
        ca_file: a private authority to trust, beside the system's.
        client_cert: with `client_key`, for a node that demands a certificate.
        plain_http: allow http:// beyond this machine, which shows the token to the network.
    """

    def __init__(
        self,
        url: str,
        token: str,
        *,
        ca_file: Path | None = None,
        client_cert: Path | None = None,
        client_key: Path | None = None,
        plain_http: bool = False,
        timeout: float = 120,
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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def study(self) -> Study:
        return self._ask(StudyOffer, "GET", "/v1/study").study

    def sources(self) -> list[SourceView]:
        return self._every(SourceView, "/v1/sources")

    def register(self, name: str, url: str | None = None, token: str | None = None) -> SourceView:
        """With the center's address and one of its peer tokens, or with neither if it pushes."""
        body = {"name": name, "url": url, "token": token}
        return self._ask(SourceView, "POST", "/v1/sources", json=body)

    def invite(self, name: str, days: float = 7) -> NewInvitation:
        return self._ask(
            NewInvitation, "POST", "/v1/invitations", json={"name": name, "days": days}
        )

    def refresh(self, name: str) -> SourceView:
        return self._ask(SourceView, "POST", f"{_source(name)}/refresh")

    def push(self, release: Release) -> SourceView:
        path = f"{_source(release.name)}/release"
        return self._ask(SourceView, "PUT", path, content=release.to_json())

    def remove(self, name: str) -> None:
        self._call("DELETE", _source(name))

    def cohort(self) -> CohortView:
        return self._ask(CohortView, "GET", "/v1/cohort")

    def upload_cohort(self, tables: Mapping[str, str | Path]) -> CohortView:
        """Files by "patients" and by each curve's name."""
        with ExitStack() as stack:
            files = {name: stack.enter_context(Path(p).open("rb")) for name, p in tables.items()}
            return self._ask(CohortView, "PUT", "/v1/cohort", files=files)

    def forget(self) -> Erasure:
        """Erase the stored cohorts that are no longer in use. For an admin."""
        return self._ask(Erasure, "POST", "/v1/cohort/forget")

    def request_fit(self, **settings: object) -> FitView:
        """Queue a fit with any keys of the site file's [fit], and return at once."""
        return self._ask(FitView, "POST", "/v1/fits", json=to_jsonable_python(settings))

    def wait(
        self, fit: FitView, progress: Callable[[float], None] | None = None, timeout: float = 3600
    ) -> Result:
        """Until the fit has ended. `progress` is called with the share that is done."""
        deadline = time.monotonic() + timeout
        while fit.result_version is None:
            if fit.error:
                raise FitError(f"Fit {fit.id} failed: {fit.error}")
            if time.monotonic() > deadline:
                raise FitError(f"Fit {fit.id} is still {fit.state}. It goes on; wait for it again.")
            time.sleep(_POLL_SECONDS)
            fit = self._ask(FitView, "GET", f"/v1/fits/{fit.id}")
            if progress:
                progress(fit.progress)
        return self.result(fit.result_version)

    def fit(self, progress: Callable[[float], None] | None = None, **settings: object) -> Result:
        """`request_fit`, then `wait`."""
        return self.wait(self.request_fit(**settings), progress)

    def results(self) -> list[ResultSummary]:
        """Newest first."""
        return self._every(ResultSummary, "/v1/results")

    def result(self, version: Version = "latest") -> Result:
        """The whole document, which answers for coefficients and predictions by itself."""
        return Result.from_json(self._call("GET", f"/v1/results/{version}").content)

    def summary(self, version: Version = "current") -> ResultSummary:
        """A result's entry in `results`: whether it is current, held or a trial, and its labels."""
        return self._ask(ResultSummary, "GET", f"/v1/results/{version}/summary")

    def accept(self, version: Version) -> ResultSummary:
        """Take the smaller cohort of a held result as sound. For an admin."""
        return self._ask(ResultSummary, "POST", f"/v1/results/{version}/accept")

    def pin(self, version: Version) -> ResultSummary:
        """Make a result the current one, whatever comes after it. For an admin."""
        return self._ask(ResultSummary, "PUT", f"/v1/results/{version}/pin")

    def unpin(self) -> ResultSummary:
        """Let the newest automatic result be current again. Returns the one that was."""
        return self._ask(ResultSummary, "DELETE", "/v1/results/current/pin")

    def label(self, version: Version, label: str, *, remove: bool = False) -> ResultSummary:
        """Put a label such as "submitted" on a result, or take it off."""
        path = f"/v1/results/{version}/labels/{quote(label, safe='')}"
        return self._ask(ResultSummary, "DELETE" if remove else "PUT", path)

    def report(self, version: Version = "latest", tau: float | None = None) -> str:
        return self._call("GET", f"/v1/results/{version}/report", params=_given(tau=tau)).text

    def compare(
        self, before: Version, after: Version = "latest", tau: float | None = None
    ) -> Comparison:
        path = f"/v1/results/{before}/compare/{after}"
        return self._ask(Comparison, "GET", path, params=_given(tau=tau))

    def predict(
        self, patients: Patients, taus: Sequence[float] | None = None, version: Version = "latest"
    ) -> pd.DataFrame:
        """As `Result.prediction_table`. The result is fetched, and no patient is sent."""
        return self.result(version).prediction_table(patients, taus)

    def risk(
        self, patients: Patients, times: Sequence[float], version: Version = "latest"
    ) -> pd.DataFrame:
        """As `Result.risk`. The result is fetched, and no patient is sent."""
        return self.result(version).risk(patients, times)

    def _every(self, model: type[Model], path: str) -> list[Model]:
        items = every(lambda window: self._ask(Page[Any], "GET", path, params=dict(window)))
        return list(map(model.model_validate, items))

    def _ask(self, model: type[Model], method: str, path: str, **request: Any) -> Model:
        reply = self._call(method, path, **request)
        try:
            return model.model_validate_json(reply.content)
        except ValidationError:
            raise self._not_a_node(reply) from None

    def _call(self, method: str, path: str, **request: Any) -> httpx.Response:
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


def _source(name: str) -> str:
    return f"/v1/sources/{quote(name, safe='')}"


def _given(**parameters: float | None) -> dict[str, float]:
    return {name: value for name, value in parameters.items() if value is not None}
