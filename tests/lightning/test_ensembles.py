"""`cross_fit(head="ensemble")`."""

import json

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch._cli.main import main
from jcvma_torch.lightning import CrossFit, FoldDataModule, JCVMAModule, _ensembles

from .helpers import LEVELS, curved, network, pinball, quick, scalars, trainer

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


@pytest.mark.parametrize(
    ("head", "tau"), [("ensemble", LEVELS), ("ensemble", 0.5), ("linear", LEVELS), ("linear", 0.5)]
)
def test_several_targets_share_the_networks(few_families, head, tau):
    """With one fold there is one model, so its predictions of the tested rows are the average of `oof`."""
    targets = torch.stack([y, 1000 * X[:, 2] - 5000, (y - y.min()) / 2], 1)
    learned = {"linear": 4, "ensemble": 2}[head]
    options = {"folds": [(range(60), range(60, 90))], "constraints": lambda w: [w[learned] == 1]}
    fit = quick(
        X, targets, head=head, tau=tau, max_epochs=30, lr=0.05, logdir="run", evaluations=1, **options
    )
    axes = (3, 3) if tau is LEVELS else (3,)
    assert fit.cv_loss.shape == axes and fit.weights.shape[:-1] == axes and "target 2, tau=0.5" in repr(fit)
    middle = fit.predict(X[60:])[:, 1] if tau is LEVELS else fit.predict(X[60:])
    if tau is not LEVELS:
        assert_close(middle, fit.oof[:, 60:, learned], rtol=1e-4, atol=1e-4)
        assert_close(fit.cv_loss, pinball(targets[60:].T, middle, 0.5).mean(1), rtol=1e-4, atol=1e-4)
    assert ((middle.T - targets[60:]).abs().mean(0) < 0.7 * targets.std(0)).all()
    assert torch.equal(CrossFit.load("run", backbone=network).predict(NEW), fit.predict(NEW))
    assert scalars("run/target-2/overall") and torch.load("run/cross_fit.pt")["version"] == 3


def test_without_a_backbone_each_target_gets_its_own_average(few_families):
    targets = torch.stack([y, X[:, 2].exp()], 1)
    for head in ("linear", "ensemble"):
        both, second = (
            quick(X, each, backbone=None, head=head, tau=LEVELS) for each in (targets, targets[:, 1])
        )
        assert_close(both.predict(NEW)[1], second.predict(NEW))
    for option, message in (
        ({"objective": "jcv"}, "trains for one"),
        ({"order": "correlation"}, "ranks the"),
    ):
        with pytest.raises(ValueError, match=message):
            quick(X, targets, **option)


@pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
def test_fewer_rows_than_the_heads_own_folds(few_families):
    assert quick(X[:6], y[:6], head="ensemble", folds=3).predict(NEW).isfinite().all()


def test_blocked_folds(few_families):
    folds = jt.BlockedFolds(3, gap=2)
    fit = quick(X, y, head="ensemble", folds=folds, logdir="run", evaluations=1)
    assert fit.oof.isfinite().all()
    with pytest.raises(ValueError, match="folds differs"):
        quick(X, y, head="ensemble", folds=jt.BlockedFolds(3, gap=1), logdir="run")
    module, run = JCVMAModule(network(), folds=folds), trainer(max_epochs=1)
    run.fit(module, FoldDataModule(X, y, folds=folds, fold=1))
    run.save_checkpoint("blocked.ckpt")
    loaded = JCVMAModule.load_from_checkpoint("blocked.ckpt", backbone=network(), weights_only=True)
    assert loaded.head.folds == folds and torch.equal(loaded.eval()(NEW), module.eval()(NEW))


def test_a_damaged_file_is_refused_or_unharmed(few_families, tmp_path):
    fit = quick(X, y, head="ensemble")
    fit.save(file := tmp_path / "fit.pt")
    whole, refused = file.read_bytes(), 0
    for start in range(0, len(whole) - 64, len(whole) // 60):
        file.write_bytes(whole[:start] + bytes(64) + whole[start + 64 :])
        try:
            loaded = CrossFit.load(file, backbone=network)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert torch.equal(loaded.predict(NEW[:9]), fit.predict(NEW[:9]))
    assert refused > 40


def test_a_file_that_finds_no_room_says_so(tmp_path):
    resource = pytest.importorskip("resource")
    fit, limits = quick(X, y, backbone=None), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"too large.*fit\.pt"):
            fit.save(tmp_path / "fit.pt")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
