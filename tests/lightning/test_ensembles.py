"""`cross_fit(head="ensemble")`."""

import json

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._cli.main import main
from jcvma_torch.lightning import CrossFit, _ensembles

from .helpers import LEVELS, curved, network, pinball, quick, scalars

X, y = curved(90)
NEW, NEW_Y = curved(1000, seed=1)
NAMES = ["network", "learned", "network, recalibrated", "learned, recalibrated", "raw"]


@pytest.fixture
def few_families(monkeypatch):
    class Quick(jt.EnsembleHead):
        def _families(self):
            self.members = ["ridge"]
            return super()._families()

    monkeypatch.setattr(_ensembles, "EnsembleHead", Quick)


def test_the_average_beats_the_linear_one_and_is_saved_and_resumed(monkeypatch):
    options = {"head": "ensemble", "tau": LEVELS, "logdir": "run", "evaluations": 2}
    fit = quick(X, y, **options)
    assert fit.candidate_names == NAMES and fit.converged.all()
    levels, forecasts = torch.tensor(LEVELS)[:, None], fit.predict(NEW)
    assert_close(fit.cv_loss, pinball(y, (fit.oof @ fit.weights[..., None])[..., 0], levels).mean(1))
    assert (forecasts.diff(dim=0) >= 0).all()
    linear = quick(X, y, tau=LEVELS).predict(NEW)
    assert pinball(NEW_Y, forecasts, levels).mean() < 0.7 * pinball(NEW_Y, linear, levels).mean()
    assert [step for step, _ in scalars("run/overall")["weight/4 raw/tau=0.9"]] == [1, 2]

    assert torch.load("run/cross_fit.pt", weights_only=True)["version"] == 2
    assert torch.equal(CrossFit.load("run", backbone=network).predict(NEW), forecasts)
    monkeypatch.setattr(jt.EnsembleHead, "fit", None)  # nothing is fitted again
    assert torch.equal(quick(X, y, **options).predict(NEW), forecasts)
    with pytest.raises(ValueError, match="head was 'ensemble' and is now 'linear'"):
        quick(X, y, **options | {"head": "linear"})


def test_without_a_backbone_it_is_the_ensemble_head():
    head = jt.EnsembleHead(0.8, folds=3)
    expected, fit = head.fit(X, y), quick(X, y, head="ensemble", backbone=None)
    assert_close(fit.cv_loss, expected.cv_loss)
    assert_close(fit.predict(NEW), head(NEW))


@pytest.mark.parametrize("objective", ["head", "jcv"])
@pytest.mark.parametrize("candidate", range(4), ids=NAMES.__getitem__)
def test_each_candidate_predicts_as_it_was_scored(few_families, candidate, objective):
    """With one fold there is one model, so its predictions of the tested rows are `oof`."""
    folds = [(range(60), range(60, 90))]
    options = {"folds": folds, "objective": objective, "constraints": lambda w: [w[candidate] == 1]}
    fit = quick(X, y, head="ensemble", standardize=True, **options)
    assert_close(fit.predict(X[60:]), fit.oof[60:, candidate], rtol=1e-4, atol=1e-4)


def test_a_frozen_backbone_has_no_output_of_its_own(few_families):
    frozen = nn.Linear(3, 4).requires_grad_(False)
    weight = torch.arange(90) % 9 > 0
    fit = quick(X, y, head="ensemble", backbone=lambda: frozen, sample_weight=weight, p=2)
    assert fit.candidate_names == ["learned", "learned, recalibrated", "raw"] and fit.cv_loss.isfinite()


@pytest.mark.parametrize("option", [{"penalty": 1.0}, {"candidates": jt.nested(3)}, {"smoothing": 0}])
def test_options_of_linear_candidates_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} is an option of linear candidates"):
        quick(X, y, head="ensemble", **option)


def test_the_command(few_families, tmp_path, capsys):
    config = "data: {example: diabetes}\nfolds: 2\nhead: ensemble\ntraining: {max_epochs: 1}\n"
    (tmp_path / "train.yaml").write_text(config)
    assert main(["train", "train.yaml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["candidates"] == NAMES
