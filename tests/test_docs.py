import re
import runpy
from pathlib import Path

import pytest
import yaml

import torchpolar as tp

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page):
    """The page's Python blocks, but for those marked as not run, each padded to keep its line numbers."""
    text = page.read_text("utf-8")
    blocks = re.finditer(r"(<!-- not run: .*? -->\n)?```python\n((?s:.*?))```", text)
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks if not block[1]]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    assert names["tp"] is tp, "a page's examples must import what they use"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
    for path in re.findall(r"\b(?:experiments|configs|tests)/[\w./-]+\.\w+", text):
        assert (ROOT / path).exists(), path


def test_the_api_reference_records_every_public_name_signature_and_flag():
    pages = runpy.run_path(str(ROOT / ".ci" / "api.py"))["pages"]()
    stored = {path: path.read_text("utf-8") for path in ROOT.glob("docs/reference/api/*.md")}
    stored[ROOT / "docs/reference/api.md"] = (ROOT / "docs/reference/api.md").read_text("utf-8")
    assert stored.keys() == pages.keys()
    for path, text in pages.items():
        advice = f"{path.name} is out of date. If the change is meant, record it with: python .ci/api.py"
        assert stored[path].splitlines() == text.splitlines(), advice


def test_the_citation_and_the_changelog_are_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == tp.__version__
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1] == tp.__version__
