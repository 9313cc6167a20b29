"""/v1/fits"""

from typing import Annotated

from fastapi import APIRouter, Response

from fedsitl.data.settings import FitSettings
from fedsitl.node.access import allow
from fedsitl.node.replies import Number, Page, WindowQuery
from fedsitl.node.tokens import Caller
from fedsitl_target.fits import FitView
from fedsitl_target.node import Node

router = APIRouter(prefix="/v1/fits", tags=["fits"])


@router.post("", status_code=202)
def request_fit(
    node: Node,
    caller: Annotated[Caller, allow("analyst")],
    response: Response,
    settings: FitSettings | None = None,
) -> FitView:
    """Queue a fit. Settings that are left out are those of the site file."""
    fit = node.fits.request(settings or FitSettings(), caller.name)
    response.headers["Location"] = f"{node.settings.prefix}{router.prefix}/{fit.id}"
    return fit


@router.get("", dependencies=[allow("analyst")])
def list_fits(node: Node, window: WindowQuery) -> Page[FitView]:
    """Requested and automatic fits, newest first."""
    return node.fits.page(window)


@router.get("/{id}", dependencies=[allow("analyst")])
def read_fit(node: Node, id: Number) -> FitView:
    """Queued, running with its progress, done with its result's version, or failed with why."""
    return node.fits.view(id)
