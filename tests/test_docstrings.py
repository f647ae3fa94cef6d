"""Every public name has an example in its docstring, and the example prints what it shows."""

import doctest
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer

import jcvma_torch as jt

PUBLIC = {name: getattr(module, name) for module in (jt, jt.lightning) for name in module.__all__}
# What an example may take to be imported.
IMPORTED = {"jt": jt, "np": np, "pd": pd, "torch": torch, "nn": torch.nn}
IMPORTED |= {"warnings": warnings, "Trainer": Trainer}


def failures(name, docstring):
    """The report of the examples that fail, or of their absence."""
    test = doctest.DocTestParser().get_doctest(docstring or "", IMPORTED | PUBLIC, name, None, None)
    report = [] if test.examples else [f"{name} has no example"]
    torch.manual_seed(0)
    with warnings.catch_warnings():
        doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    return "".join(report)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not (report := failures(name, PUBLIC[name].__doc__)), report


@pytest.mark.parametrize("docstring", [None, "Words alone.", ">>> 1 + 1\n3", ">>> jt.nothing"])
def test_a_missing_or_wrong_example_is_noticed(docstring):
    assert failures("name", docstring)
