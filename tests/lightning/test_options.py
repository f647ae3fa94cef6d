"""Penalties, bags and constraints on learned features, and which curve comes first."""

import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch.lightning import FoldDataModule, JCVMAModule

from .helpers import curved, network, pinball, quick, scalars, trainer

X, y = curved()
OPTIONS = {"penalty": 3.0, "bagging": 4, "constraints": lambda w: [w <= 0.4]}


@pytest.mark.parametrize("penalty", [3.0, torch.tensor([0.0, 5.0, 50.0])])
def test_cross_fit_without_a_backbone_is_jcvma_with_the_same_options(penalty):
    options = OPTIONS | {"penalty": penalty, "tau": 0.8, "p": 2, "folds": 3}
    fit, expected = quick(X, y, backbone=None, **options), jt.jcvma(X, y, **options)
    assert_close(fit.weights, expected.weights)
    assert_close(fit.predict(X), expected.predict(X))


def test_the_options_reach_the_learned_candidates_and_are_checked_before_training():
    fit = quick(X, y, objective="jcv", logdir="run", p=2, **OPTIONS | {"penalty": 1e9})
    assert fit.weights.max() <= 0.4 + 1e-9 and fit.predict(X).std() < 1e-5
    with pytest.raises(ValueError, match="penalty differs"):
        quick(X, y, objective="jcv", logdir="run", p=2, **OPTIONS)
    with pytest.raises(ValueError, match="3 raw columns followed by 4 features"):
        quick(X, y, penalty=torch.ones(3))
    with pytest.raises(ValueError, match="infeasible"):
        quick(X, y, constraints=lambda w: [w <= 0.01], max_epochs=10**6)


def test_the_module_fits_its_head_with_the_options_and_its_checkpoint_holds_no_code():
    module, run = JCVMAModule(network(), p=2, **OPTIONS), trainer()
    run.fit(module, FoldDataModule(X, y, fold=None))
    expected = jt.jcvma(module.backbone(X.float()), y, p=2, **OPTIONS)
    assert_close(module.head.weights, expected.weights)
    run.save_checkpoint("module.ckpt")
    loaded = JCVMAModule.load_from_checkpoint("module.ckpt", backbone=network(), weights_only=True)
    assert torch.equal(loaded(X), module(X)) and (loaded.head.penalty, loaded.head.bagging) == (3, 4)


def test_the_first_curves_are_held_out_ones():
    module, data = JCVMAModule(network(), tau=[0.2, 0.8]), FoldDataModule(X, y, validation_fraction=0.3)
    trainer(logger=(logger := TensorBoardLogger("logs"))).fit(module, data)
    curves, rows = scalars(logger.log_dir), data.validation_rows
    low, high, loss = sorted(curves)[:3]
    predictions = module(X[rows]).detach()
    expected = pinball(y[rows], predictions, torch.tensor([[0.2], [0.8]])).mean()
    assert curves[loss][-1][1] == pytest.approx(expected.item(), rel=1e-5) and "cv_loss" in curves
    shares = (y[rows] <= predictions).float().mean(1).tolist()
    assert [curves[low][-1][1], curves[high][-1][1]] == pytest.approx(shares)
    with pytest.warns(PossibleUserWarning, match="no logged curve is held out"):
        trainer(logger=TensorBoardLogger("logs")).fit(JCVMAModule(network()), FoldDataModule(X, y))


def test_standardising_does_not_blow_up_dead_dimensions():
    torch.manual_seed(0)
    table = torch.randn(80, 40) * torch.tensor([1e-30] + [0.05] * 39)
    fit = quick(table, table[:, 1], backbone=lambda: torch.nn.Linear(40, 2), raw=False, standardize=True)
    assert_close(fit.predict(table + 1e-6), fit.predict(table), rtol=0, atol=1e-3)
