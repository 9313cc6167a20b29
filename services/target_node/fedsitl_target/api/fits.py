"""/v1/cohort and /v1/fits: what is fitted, and when."""

import sys
from typing import Annotated

from fastapi import APIRouter, HTTPException, Request, Response
from python_multipart.exceptions import FormParserError
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from fedsitl.data.settings import FitSettings
from fedsitl.node.storage.database import Page
from fedsitl.node.tokens import Caller
from fedsitl.node.web.access import allow
from fedsitl.node.web.openapi import errors
from fedsitl.node.web.parameters import Number, WindowQuery
from fedsitl_target.analysis.cohorts import CohortView, Erasure
from fedsitl_target.analysis.fits import FitView
from fedsitl_target.node import Node

cohort = APIRouter(prefix="/v1/cohort", tags=["cohort"])

_FILE = {"type": "string", "format": "binary"}
_FILES = {"type": "object", "properties": {"patients": _FILE}, "additionalProperties": _FILE}
_UPLOAD_BODY = {"requestBody": {"content": {"multipart/form-data": {"schema": _FILES}}}}

fits = APIRouter(prefix="/v1/fits", tags=["fits"])


class _InMemory(MultiPartParser):
    """Starlette would move a file of over 1 MiB, ids and all, to the temporary folder."""

    spool_max_size = sys.maxsize


@cohort.get("", dependencies=[allow("analyst")])
def read_cohort(node: Node) -> CohortView:
    """The size of the target's cohort, and who was left out of it."""
    return node.cohorts.view()


@cohort.put("", dependencies=[allow()], openapi_extra=_UPLOAD_BODY, responses=errors(415))
async def replace_cohort(node: Node, request: Request) -> CohortView:
    """Upload a file `patients` and one for each curve, or send nothing to read the site's again."""
    is_form = request.headers.get("content-type", "").lower().startswith("multipart/form-data")
    has_other_body = not is_form and (await request.body()).strip() not in (b"", b"{}")
    try:
        form = await _InMemory(request.headers, request.stream()).parse() if is_form else FormData()
    except (MultiPartException, FormParserError):
        raise HTTPException(400, "The form is malformed. Send it again.") from None
    try:
        files = {name: part.file for name, part in form.items() if isinstance(part, UploadFile)}
        if has_other_body or len(files) != len(form.multi_items()):
            raise HTTPException(415, "Send each table once, as a file in multipart/form-data.")
        return await run_in_threadpool(node.cohorts.replace, files)
    finally:
        await form.close()


@cohort.post("/forget", dependencies=[allow()])
def forget(node: Node) -> Erasure:
    """Erase the cohorts that are no longer in use. Their results stay, but cannot be recomputed."""
    return node.cohorts.forget()


@fits.post("", status_code=202)
def request_fit(
    node: Node,
    caller: Annotated[Caller, allow("analyst")],
    response: Response,
    settings: FitSettings | None = None,
) -> FitView:
    """Queue a trial fit. Settings that are left out are those of the site file."""
    fit = node.fits.request(settings or FitSettings(), caller.name)
    response.headers["Location"] = f"{node.settings.prefix}{fits.prefix}/{fit.id}"
    return fit


@fits.get("", dependencies=[allow("analyst")])
def list_fits(node: Node, window: WindowQuery) -> Page[FitView]:
    """Requested and automatic fits, newest first."""
    return node.fits.page(window)


@fits.get("/{id}", dependencies=[allow("analyst")])
def read_fit(node: Node, id: Number) -> FitView:
    """Queued, running with its progress, done with its result's version, or failed with why."""
    return node.fits.view(id)
