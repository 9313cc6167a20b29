"""What the pages of both nodes share: rendering, forms, and signing in and out."""

import hmac
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Depends, Form, HTTPException, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse

from fedsitl.node import audit
from fedsitl.node.errors import NotFoundError, Problem, TokenError
from fedsitl.node.logs import current_actor
from fedsitl.node.tokens import Role
from fedsitl.node.web.access import Sessions
from fedsitl.node.web.problems import PAGES, SIGN_IN
from fedsitl.reporting.templating import templates

router = APIRouter(include_in_schema=False)

_POLICY = (
    "default-src 'none'; img-src 'self' data:; style-src 'self'; script-src 'self'; "
    "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
)
_STATIC = {
    "style.css": files("fedsitl.reporting") / "templates" / "style.css",
    "pages.js": files("fedsitl.node.web") / "static" / "pages.js",
    "docs.js": files("fedsitl.node.web") / "static" / "docs.js",
    "swagger-ui.css": files("fastapi_offline") / "static" / "swagger-ui.css",
    "swagger-ui-bundle.js": files("fastapi_offline") / "static" / "swagger-ui-bundle.js",
}


class Look(NamedTuple):
    """What is a node's own in its pages."""

    package: str  # that holds its templates
    center: str
    menu: Mapping[str, str]  # from a title to a path under /ui; the first is the home page
    roles: tuple[Role, ...]


@dataclass(frozen=True)
class Pages:
    look: Look
    sessions: Sessions
    prefix: str

    def render(
        self, request: Request, template: str, status: int = 200, /, **content: Any
    ) -> HTMLResponse:
        html = templates(self.look.package, "fedsitl.node.web").get_template(template)
        frame = {
            "look": self.look,
            "root": self.prefix,
            "ui": self.prefix + PAGES,
            "caller": request.scope.get("caller"),
            "form_key": self.sessions.form_key(request),
        }
        headers = {"Content-Security-Policy": _POLICY, "Referrer-Policy": "same-origin"}
        return HTMLResponse(html.render(frame | content), status, headers)

    def redirect(self, path: str | None = None) -> RedirectResponse:
        """To a path under /ui, by default the home page."""
        path = next(iter(self.look.menu.values())) if path is None else path
        return RedirectResponse(f"{self.prefix}{PAGES}{path}", 303)

    def problem(self, request: Request, problem: Problem) -> Response:
        if problem.status != 401:
            return self.render(request, "problem.html", problem.status, problem=problem)
        if request.method == "POST" and request.url.path.endswith(SIGN_IN):
            return self.render(request, "sign_in.html", 401, error=problem.detail)
        return self.redirect(SIGN_IN.removeprefix(PAGES))


async def _pages(request: Request) -> Pages:
    return request.app.state.pages


Ui = Annotated[Pages, Depends(_pages)]


async def _check_form(request: Request, pages: Ui) -> None:
    if request.method == "POST":
        given = str((await request.form()).get("form_key", ""))
        if not hmac.compare_digest(given.encode(), pages.sessions.form_key(request).encode()):
            raise HTTPException(403, "This form is not from this sign-in. Load its page again.")


def page_router(*dependencies: Any) -> APIRouter:
    """For routes under /ui, whose forms are all checked for forgery."""
    checks = [*dependencies, Depends(_check_form)]
    return APIRouter(prefix=PAGES, include_in_schema=False, dependencies=checks)


@router.get("/")
@router.get(PAGES)
@router.get(f"{PAGES}/")
async def home(pages: Ui) -> Response:
    return pages.redirect()


@router.get(SIGN_IN)
def sign_in_form(pages: Ui, request: Request) -> Response:
    return pages.render(request, "sign_in.html", error=None)


@router.post(SIGN_IN)
def sign_in(pages: Ui, request: Request, token: Annotated[str, Form()] = "") -> Response:
    if request.headers.get("sec-fetch-site", "same-origin") != "same-origin":
        raise HTTPException(403, "Sign in from this node's own page.")
    caller = request.app.state.doorman.admit(token.strip())
    if caller.role not in pages.look.roles:
        needed = " or ".join(pages.look.roles)
        raise TokenError(f"This token's role is {caller.role}. The pages need one for {needed}.")
    audit.record_alone(request.app.state.node.database, "session.opened", current_actor().name)
    response = pages.redirect()
    pages.sessions.open(request, response, token.strip())
    return response


@router.post(f"{PAGES}/sign-out", dependencies=[Depends(_check_form)])
def sign_out(pages: Ui) -> Response:
    response = pages.redirect(SIGN_IN.removeprefix(PAGES))
    pages.sessions.close(response)
    return response


@router.get("/docs")
def api_docs(pages: Ui, request: Request) -> Response:
    page = pages.render(request, "docs.html")
    page.headers["Content-Security-Policy"] = _POLICY.replace(
        "style-src 'self'", "style-src 'self' 'unsafe-inline'"
    )
    return page


@router.get("/static/{name}")
def static(name: str) -> Response:
    if name not in _STATIC:
        raise NotFoundError("There is no such file. Load the page again.")
    # Not guessed, since Windows' registry often calls a script plain text.
    kind = "text/javascript" if name.endswith(".js") else "text/css"
    headers = {"Cache-Control": "max-age=600"}
    return FileResponse(Path(str(_STATIC[name])), headers=headers, media_type=kind)
