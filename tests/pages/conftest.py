import shutil
from contextlib import ExitStack

import pytest
from playwright.sync_api import sync_playwright

from tests.editing import append_text
from tests.warm import WarmNode

_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*_QUIET, "--disable-quic"])


@pytest.fixture
def page(browser):
    """Fails the test if it asks anything of another host, or a script or style is refused."""
    faults = []

    def only_here(route):
        if route.request.url.startswith(("http://127.0.0.1:", "file:")):
            return route.continue_()
        faults.append(route.request.url)
        return route.abort()

    tab = browser.new_page()
    tab.set_default_timeout(60_000)
    tab.route("**/*", only_here)
    tab.on("pageerror", lambda error: faults.append(error.message))
    tab.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    yield tab
    tab.close()
    assert faults == []


@pytest.fixture
def start(sites):
    append_text(sites["target"], "[fit]\nresamples = 20")
    with ExitStack() as stack:
        yield lambda kind, name, **settings: stack.enter_context(
            WarmNode(kind, sites[name], settings=settings)
        )
