import doctest
import re
from pathlib import Path

import pytest

import jaxbn
from docs import make_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    links = re.findall(r'(?:\]\(|src=")([\w./-]+\.\w+)?(?:#([\w-]+))?[)"]', page.read_text())
    for file, anchor in links:
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", its).replace(" ", "-") for its in headings]


@pytest.mark.slow
@pytest.mark.parametrize("name", jaxbn.__all__)
def test_a_public_name_has_an_example_that_runs_alone(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = getattr(jaxbn, name).__doc__, {"__name__": __name__}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted > 0
    assert not failed


def test_the_reference_is_up_to_date():
    assert make_reference.PAGE.read_text() == make_reference.reference(), "Run make format."


def test_the_api_page_lists_every_public_name_and_no_other():
    table = (ROOT / "docs/api.md").read_text().split("| To |")[1].split("## Results")[0]
    assert set(re.findall(r"`(\w+)`", table)) - {"jit"} == set(jaxbn.__all__)
