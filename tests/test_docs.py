"""The manual's code runs as written, and its links and paths lead somewhere."""

import re
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")])
TUTORIAL = ROOT / "docs" / "tutorial.md"
FENCED = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
# A block of code, and the block of text that shows its output if one follows.
EXAMPLE = re.compile(
    r"^ *```(?:python|py)\n(?P<code>.*?)^ *```(?:\n\n```text\n(?P<output>.*?)^```)?",
    re.MULTILINE | re.DOTALL,
)
# No extra installs these, so a page is skipped from the first block that needs a missing one.
LIBRARY = re.compile(r"^(?:from|import) (pypfopt|riskfolio|skfolio)\b", re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose_of(page):
    return FENCED.sub("", text_of(page))


def anchors_of(page):
    """Those of the headings, and those that mkdocstrings makes for the names that it documents."""
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    slugs = {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
    return slugs | set(re.findall(r"^::: (\S+)", prose_of(page), re.MULTILINE))


def broken_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            yield link


def for_each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@for_each([page for page in PAGES if EXAMPLE.search(text_of(page))])
def test_python_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")  # or a page would draw on the axes of the one before
    text, namespace = text_of(page), {"__name__": "__main__"}
    for block in EXAMPLE.finditer(text):
        code = textwrap.dedent(block["code"])
        for library in LIBRARY.findall(code):
            pytest.importorskip(library)
        # Blank lines in front make a traceback show the line of the page.
        source = "\n" * text.count("\n", 0, block.start("code")) + code
        exec(compile(source, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if page == TUTORIAL:
            assert printed == (block["output"] or "")


def test_the_tutorial_has_code_and_output_to_check():
    assert any(block["output"] for block in EXAMPLE.finditer(text_of(TUTORIAL)))


@for_each(PAGES)
def test_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## The `eps` option\n[a](#the-eps-option) [b](page.md#eps) [c](other.md)")
    assert list(broken_links(page)) == ["page.md#eps", "other.md"]


@for_each([ROOT / "docs" / name for name in ("architecture.md", "adding-a-measure.md")])
def test_the_source_files_that_a_page_names_exist(page):
    files = [
        path.as_posix() for top in ("cvx_spqr", "tests") for path in ROOT.glob(f"{top}/**/*.py")
    ]
    named = re.findall(r"`([\w/]+\.py)`", prose_of(page))
    assert named
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []
