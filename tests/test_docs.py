"""The README and the manual, run from the files themselves."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_readmes_commands_run(tmp_path):
    from sklearn.datasets import load_diabetes

    table = load_diabetes(as_frame=True).frame.rename(columns={"target": "demand"})
    table.to_csv(tmp_path / "sales.csv", index=False)
    table.head(7).drop(columns="demand").to_csv(tmp_path / "next_week.csv", index=False)
    lines = "".join(blocks(PAGES[0], "sh")).replace("\\\n", " ").splitlines()
    commands = [
        words[1:]
        for words in (shlex.split(line, comments=True) for line in lines)
        if words[:1] == ["scripts/run"]
    ]
    for arguments in commands:
        subprocess.run([sys.executable, "-m", "jcvma_torch", *arguments], cwd=tmp_path, check=True)
    assert len((tmp_path / "forecast.csv").read_text().splitlines()) == 1 + 7


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
