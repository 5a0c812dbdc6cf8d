import re
from pathlib import Path

import pytest

import jaxbn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    for target in re.findall(r'(?:\]\(|src=")([\w./-]+\.\w+)[#)"]', text):
        assert (page.parent / target).exists()


def test_the_api_page_lists_every_public_name_and_no_other():
    table = (ROOT / "docs/api.md").read_text().split("| To |")[1].split("## Results")[0]
    assert set(re.findall(r"`(\w+)`", table)) - {"jit"} == set(jaxbn.__all__)
