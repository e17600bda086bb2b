"""The examples in the README and the manual run, and the README leads to every page."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = sorted(path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md"))
FENCE = re.compile(r"^(?P<indent> *)```(?P<language>.*)\n(?P<code>(?:.*\n)*?) *```$", re.MULTILINE)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page):
    """Each Python block, padded so that a traceback gives the page's own line numbers."""
    text = read(page)
    return [
        "\n" * text.count("\n", 0, block.start("code")) + re.sub(f"(?m)^{block['indent']}", "", block["code"])
        for block in FENCE.finditer(text)
        if block["language"] == "python"
    ]


@pytest.mark.parametrize("page", [page for page in ["README.md", *MANUAL] if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    if page == "docs/torch.md":
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, ROOT / page, "exec"), namespace)


def test_no_example_escapes_under_another_name():
    languages = {(page, block["language"]) for page in ["README.md", *MANUAL] for block in FENCE.finditer(read(page))}
    assert ("README.md", "python") in languages
    assert not [pair for pair in languages if pair[1] not in ("python", "text", "sh", "bash")]


def test_readme_links_to_every_page_and_to_nothing_missing():
    targets = set(re.findall(r"\]\((?!https?:)([^)#]+)", read("README.md")))
    assert not set(MANUAL) - targets
    assert not [target for target in targets if not (ROOT / target).exists()]


def test_docstring_examples_have_the_heading_that_the_reference_renders_as_code():
    """Under the singular heading, Markdown reads a prompt as a quotation."""
    assert not [path for path in (ROOT / "jaxsqp").rglob("*.py") if re.search(r"(?m)^ +Example:$", read(path))]
