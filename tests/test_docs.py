"""The manual keeps up with the code, and its links lead somewhere. `make docs` checks the built site."""

import re
from pathlib import Path

import smile_pyro as smile

ROOT = Path(__file__).parents[1]


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"(?m)^::: [\w.]+\.(\w+)$", read("docs/api.md")))
    assert {*smile.__all__, *smile.exports.__all__} - listed == {"Neighbors"}  # another name for Matcher


def test_the_readme_quotes_the_real_program():
    def statements(code):
        return "\n".join(line.partition("#")[0].strip() for line in code.splitlines())

    quoted = re.search(r"(?s)```python\n(.*?)```", read("README.md"))[1]
    assert "pyro.sample" in quoted and statements(quoted) in statements(read("smile_pyro/models/program.py"))


def test_every_worked_variant_is_listed():
    listed = set(re.findall(r"(?m)^\| `(\w+\.py)`", read("docs/variants.md")))
    assert listed == {each.name for each in (ROOT / "models").glob("*.py")}


def test_links_lead_to_a_file_and_a_heading():
    def prose(page):
        return re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))

    def headings(page):
        titles = re.findall(r"(?m)^#+ (.*)", prose(page))
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    links = [
        (page.name, page.parent / path if path else page, heading)
        for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
        for path, heading in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", prose(page))
    ]
    broken = [
        each for each in links if not each[1].exists() or (each[2] and each[2] not in headings(each[1]))
    ]
    assert len(links) > 20 and broken == []
