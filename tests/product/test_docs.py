"""The examples run, those of every released manual too, and the links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from epiframe._cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXTS = {str(page.relative_to(ROOT)): page.read_text(encoding="utf-8") for page in PAGES}


def blocks(text, language):
    return tuple(re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


def examples(path):
    """The Python examples of a page, and its commands."""
    text = path.read_text(encoding="utf-8")
    lines = "".join(blocks(text, "sh")).replace("\\\n", " ").splitlines()
    return blocks(text, "python"), tuple(line for line in lines if line.startswith("epiframe "))


# A released page whose examples are still today's runs once.
RELEASED = sorted((ROOT / "tests" / "fixtures").glob("release*/manual/*.txt"))
EXAMPLES = {examples(path): str(path.relative_to(ROOT)) for path in [*RELEASED, *PAGES]}


@pytest.mark.parametrize("page", [page for found, page in EXAMPLES.items() if any(found)])
def test_examples_run(page, tmp_path, monkeypatch):
    programs, commands = examples(ROOT / page)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(programs, 1):
        exec(compile(block, f"{page}, example {number}", "exec"), namespace)
    for command in commands:
        assert main(shlex.split(command, comments=True)[1:]) == 0, command


@pytest.mark.parametrize("page", TEXTS)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", TEXTS[page], flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, link


def test_the_readme_lists_every_page():
    assert [page for page in list(TEXTS)[1:] if f"({page})" not in TEXTS["README.md"]] == []
