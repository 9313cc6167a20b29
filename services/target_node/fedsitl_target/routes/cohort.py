"""/v1/cohort"""

from fastapi import APIRouter, HTTPException, Request
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile

from fedsitl.node.access import allow
from fedsitl.node.description import errors
from fedsitl_target.cohorts import CohortView
from fedsitl_target.node import Node

router = APIRouter(prefix="/v1/cohort", tags=["cohort"])

_FILE = {"type": "string", "format": "binary"}
_FILES = {"type": "object", "properties": {"patients": _FILE}, "additionalProperties": _FILE}
_UPLOAD_BODY = {"requestBody": {"content": {"multipart/form-data": {"schema": _FILES}}}}


@router.get("", dependencies=[allow("analyst")])
def read_cohort(node: Node) -> CohortView:
    """The size of the target's cohort, and who was left out of it."""
    return node.cohorts.view()


@router.put("", dependencies=[allow()], openapi_extra=_UPLOAD_BODY, responses=errors(415))
async def replace_cohort(node: Node, request: Request) -> CohortView:
    """Upload a file `patients` and one for each curve, or send nothing to read the site's again."""
    is_form = request.headers.get("content-type", "").lower().startswith("multipart/form-data")
    has_other_body = not is_form and (await request.body()).strip() not in (b"", b"{}")
    async with request.form() as form:
        files = {name: part.file for name, part in form.items() if isinstance(part, UploadFile)}
        if has_other_body or len(files) != len(form.multi_items()):
            raise HTTPException(415, "Send each table once, as a file in multipart/form-data.")
        return await run_in_threadpool(node.cohorts.replace, files)
