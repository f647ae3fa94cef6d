"""The README and the manual, run from the files themselves.

A page's Python blocks and `jcvma` commands run in their order, in one process and an empty folder. In a
guide, a `text` block shows what the block before it prints, and a line of `...` stands for any lines.
"""

import re
import shlex
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jcvma_torch._cli.main import _parse

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = ROOT / "docs" / "guides"
# Their commands take minutes or need other people's data, so only their flags are checked.
MEASUREMENTS = {"reproduction.md", "performance.md"}
# How far a printed number may be from the page's. Training a network amplifies each CPU's rounding.
TOLERANCE, NETWORK_TOLERANCE = 0.02, 0.15

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)
NUMBER = re.compile(r"(\d+\.\d+|\d+(?=%))")  # other whole numbers, such as dates, must match exactly
END_OF_BLOCK = "<end of block>"
RUN_BLOCKS = f"""
import ast, sys
from jcvma_torch._cli.main import main

names = {{"__name__": "__main__"}}
for where, code, commands in ast.literal_eval(sys.stdin.read()):
    exec(compile(code, where, "exec"), names)
    for arguments in commands:
        assert main(arguments) == 0, (where, arguments)
    print({END_OF_BLOCK!r})
"""


def name(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """Each fenced block's language, text and number of lines above it."""
    text = page.read_text(encoding="utf-8")
    return [(found[1], found[2], text.count("\n", 0, found.start(2))) for found in BLOCK.finditer(text)]


def shell_lines(language, text):
    lines = text.replace("\\\n", " ").splitlines() if language == "sh" else []
    return [shlex.split(line, comments=True) for line in lines]


def commands(language, text):
    return [words[1:] for words in shell_lines(language, text) if words[:1] in (["jcvma"], ["scripts/run"])]


def steps(page):
    """For each block: where it is, its Python (on the page's own line numbers) and its commands."""
    return [
        (
            str(page),
            "\n" * above + text if language == "python" else "",
            [] if page.name in MEASUREMENTS else commands(language, text),
        )
        for language, text, above in blocks(page)
    ]


def write_the_readers_files(folder):
    """The files that pages other than the guides take the reader to have."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=127), "price": rng.uniform(1, 4, 127)})
    table["demand"] = rng.poisson(200 / table["price"])
    table[:120].to_csv(folder / "sales.csv", index=False)
    table[:120].rename(columns={"demand": "Units sold"}).to_excel(folder / "sales.xlsx", index=False)
    table[120:].drop(columns="demand").to_csv(folder / "next_week.csv", index=False)
    (folder / "sales.yaml").write_text("data: {file: sales.csv, target: demand}\ntraining: {max_epochs: 2}\n")


def fetch_pretrained_models(page):
    """Skip a page whose models can be neither found nor downloaded."""
    code = "".join(python for _, python, _ in steps(page))
    if "pretrained=" in code:
        pytest.importorskip("chronos")
    for model in re.findall(r'"((?:sentence-transformers|amazon)/[^"]+)"', code):
        try:
            pytest.importorskip("huggingface_hub").hf_hub_download(model, "model.safetensors")
        except OSError:
            pytest.skip(f"{model} needs the network")


def same_line(shown, printed, tolerance):
    """Equal words, and numbers that differ by the tolerance or by one in the last digit shown."""
    shown, printed = (NUMBER.split(" ".join(line.split())) for line in (shown, printed))
    return shown[::2] == printed[::2] and all(
        float(got)
        == pytest.approx(float(number), rel=tolerance, abs=1.01 / 10 ** len(number.partition(".")[2]))
        for number, got in zip(shown[1::2], printed[1::2], strict=True)
    )


def same_lines(shown, printed, tolerance):
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(same_lines(shown[1:], printed[start:], tolerance) for start in range(len(printed) + 1))
    return (
        bool(printed)
        and same_line(shown[0], printed[0], tolerance)
        and same_lines(shown[1:], printed[1:], tolerance)
    )


def shows(shown, printed, tolerance=TOLERANCE):
    lines = ([line for line in text.splitlines() if line.strip()] for text in (shown, printed))
    return same_lines(*lines, tolerance)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def links(page):
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if any(any(s[1:]) for s in steps(page))], ids=name)
def test_examples_run_and_print_what_is_shown(page, tmp_path):
    fetch_pretrained_models(page)
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    if page.parent != GUIDES:
        write_the_readers_files(tmp_path)
    done = subprocess.run(
        [sys.executable, "-c", RUN_BLOCKS],
        input=ascii(steps(page)),
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr

    for _, _, page_commands in steps(page):
        for arguments in page_commands:
            for flag, path in pairwise(arguments):
                assert flag not in ("--out", "--report", "--forecasts") or (tmp_path / path).exists(), path
    if page.parent == GUIDES:
        tolerance = NETWORK_TOLERANCE if page.name == "network.md" else TOLERANCE
        for printed, (language, shown, above) in zip(
            done.stdout.split(END_OF_BLOCK), blocks(page)[1:], strict=False
        ):
            assert language != "text" or shows(shown, printed, tolerance), (
                f"line {above} should show:\n{printed}"
            )


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("Fit of 600 rows\n\nmore\nloss   3.55 on 81%", True),
        ("Fit of 601 rows\nloss 3.50 on 82%", False),
        ("Fit of 600 rows\nloss 3.70 on 82%", False),
        ("Fit of 600 rows\ncost 3.50 on 82%", False),
        ("Fit of 600 rows\nloss 3.50 on 82%\nmore", False),
        ("", False),
    ],
)
def test_stale_output_is_noticed(printed, expected):
    assert shows("Fit of 600 rows\n...\nloss 3.50 on 82%", printed) == expected


def test_commands_that_are_not_run_have_real_flags_and_scripts():
    checked = 0
    for page in PAGES:
        for language, text, _ in blocks(page):
            for words in shell_lines(language, text):
                for word in words:
                    if word.startswith(("scripts/", "configs/", "tests/")):
                        assert (ROOT / word).exists(), f"{name(page)}: {word}"
                for launcher in {"jcvma", "jcvma_torch"}.intersection(words):
                    assert callable(_parse(words[words.index(launcher) + 1 :]).run)
                    checked += 1
    assert checked


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), f"{name(target)}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert set(PAGES[1:]) <= {target for target, _ in links(PAGES[0])}
