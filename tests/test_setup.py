"""`scripts/setup` in a copy of the checkout, with stand-ins for Python that install nothing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# It runs `-c` as that version would, makes a venv that holds a copy of itself, and can install only on 3.11.
STAND_IN = """#!/bin/sh
case "$1 $2 $3" in
  "--version  ") echo "Python 3.{minor}.0" ;;
  "-c "*) exec "{real}" -S -c "import sys; sys.version_info = 3, {minor}; sys._base_executable = '$0'; $2" ;;
  "-m venv "*) [ "$3" != --clear ] || rm -rf .venv; mkdir -p .venv/bin; cp "$0" .venv/bin/python ;;
  "-m pip install") [ {minor} = 11 ] || {{ echo ResolutionImpossible >&2; exit 1; }} ;;
esac
"""


@pytest.mark.skipif(shutil.which("bash") is None, reason="the scripts need bash")
def test_an_old_python_is_named_and_a_failed_environment_is_made_again(tmp_path):
    (tmp_path / "scripts").mkdir()
    for name in ("scripts/setup", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / name)
    for name, minor in (("python3", 9), ("python3.11", 11), ("python3.99", 99)):
        (tmp_path / name).write_text(STAND_IN.format(minor=minor, real=sys.executable))
        (tmp_path / name).chmod(0o755)

    def setup(python=""):
        environment = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "PYTHON": python}
        done = subprocess.run([tmp_path / "scripts/setup"], env=environment, capture_output=True, text=True)
        return done.returncode, done.stderr

    status, said = setup()
    assert status == 1 and "needs Python 3.11 or later, and python3 is Python 3.9.0" in said
    assert "python4 is not found" in setup("python4")[1] and not (tmp_path / ".venv").exists()
    assert "ResolutionImpossible" in setup("python3.99")[1]
    assert setup("python3.11")[0] == 0
    assert setup() == (0, "")
