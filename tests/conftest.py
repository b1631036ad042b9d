import gc
import os
import shutil
import sys
import tempfile
import textwrap

import pytest
from hypothesis import settings

from epiframe._plugins import _registry

# Tracing makes many objects, and what JAX has cached makes each full collection slow.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    """The tests and their workers share a cache of kernels, which begins empty."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="epiframe-kernels-")
        config.add_cleanup(folder.cleanup)
        os.environ["EPIFRAME_CACHE"] = folder.name


@pytest.fixture
def install_plugin(tmp_path, monkeypatch):
    """Make a module visible to discovery, as an installed package with an entry point is."""
    site = tmp_path / "site"
    site.mkdir()
    monkeypatch.syspath_prepend(site)
    names = []

    def install(name, source):
        (site / f"{name}.py").write_text(textwrap.dedent(source))
        info = site / f"{name}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[epiframe]\n{name} = {name}\n")
        names.append(name)
        _registry._discover.cache_clear()
        return site

    yield install
    for name in names:
        sys.modules.pop(name, None)
    _registry._discover.cache_clear()


@pytest.fixture(scope="module")
def open_page():
    """Open a saved figure in Chromium with no network, and wait until Bokeh has drawn it."""
    from playwright.sync_api import sync_playwright

    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)

        def open_(path):
            page = browser.new_context(offline=True).new_page()
            page.problems = []
            page.on("pageerror", lambda error: page.problems.append(str(error)))
            page.on(
                "request",
                lambda request: (
                    request.url.startswith("http") and page.problems.append(request.url)
                ),
            )
            page.goto(path.as_uri())
            page.wait_for_function("window.Bokeh?.index.roots[0]?.has_finished()", timeout=30_000)
            return page

        yield open_
        browser.close()
