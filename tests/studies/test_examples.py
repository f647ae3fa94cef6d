"""The examples in the docstrings of the studies, the rival methods and the plots print what they show."""

import doctest

import numpy as np
import pytest
import torch
from matplotlib import pyplot

import jcvma_torch as jt

PUBLIC = {
    name: getattr(module, name)
    for module in (jt.studies, jt.baselines, jt.plots)
    for name in module.__all__
    if name != "DGPS"  # a mapping has no docstring of its own, so that of DGP shows it
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    imported, report = {"jt": jt, "np": np, "torch": torch}, []
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, imported, name, None, None)
    torch.manual_seed(0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    pyplot.close("all")
    assert tried and not failed, "".join(report)
