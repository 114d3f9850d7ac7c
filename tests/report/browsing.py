"""Reports in a real browser."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from daskdeconv import write_report

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        pytest.skip("no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's report, and checks that it raised no error and asked for nothing."""

    @contextmanager
    def open_report(result, **options):
        file, errors, requests = tmp_path / "report.html", [], []
        write_report(result, file, **options)
        with browser.new_page(offline=True) as tab:
            tab.on("console", lambda message: errors.append(message.text))
            tab.on("pageerror", lambda error: errors.append(error))
            tab.on("request", lambda request: requests.append(request.url))
            tab.goto(file.as_uri())
            tab.wait_for_selector("body[data-ready]")
            tab.evaluate("new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))")
            yield tab
        assert errors == []
        assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [file.as_uri()]

    return open_report


def shown_range(tab):
    (text,) = set(tab.eval_on_selector_all(".spectrum", "all => all.map((figure) => figure.dataset.range)"))
    return np.array(text.split(), float)
