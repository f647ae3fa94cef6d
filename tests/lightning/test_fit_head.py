import copy
from itertools import cycle
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import (
    EarlyStopping,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch.testing import assert_close
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    StackDataset,
    TensorDataset,
    WeightedRandomSampler,
)

import jcvma_torch as jt
from jcvma_torch.lightning import FitHead, _refitting

from .helpers import LEVELS, Regressor, curved, loaders, pinball, quick_head, scalars, trainer

X, y = (part.float() for part in curved(121))
HEADS = {"ensemble": quick_head, "linear": lambda: jt.JCVMA(LEVELS, batch_first=True)}
pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.RankWarning")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def assert_suits(head, module, make=quick_head):
    """The head is what `fit_from` makes of the module's features."""
    expected, body = make(), copy.deepcopy(module.body).eval()
    training, held_out = loaders(X, y, shuffle=False)
    expected.fit_from(body, training, held_out=held_out)
    assert_close(head(body(X)), expected(body(X)))


@pytest.mark.parametrize("make", HEADS.values(), ids=HEADS)
def test_the_head_is_fitted_and_logged(make):
    module, callback = Regressor(), FitHead(make(), "body")
    run = trainer(callbacks=[callback], logger=TensorBoardLogger("."))
    run.fit(module, *loaders(X, y))
    assert_suits(callback.head, module, make)
    curves = scalars(run.logger.log_dir)
    assert min(curves).startswith("1_held_out") and len(curves["1_held_out/head_loss"]) == 2
    assert curves["1_held_out/head_loss"][-1][1] == pytest.approx(run.callback_metrics["head_loss"].item())
    for tau in LEVELS:
        assert curves[f"head_coverage/tau={tau}"][-1][1] == pytest.approx(tau, abs=0.1)
    weights = [curve[-1][1] for tag, curve in curves.items() if tag.startswith("family_weight/")]
    if make is quick_head:
        assert len(weights) == 2 and sum(weights) == pytest.approx(1)
    else:
        forecasts = callback.head(module.eval().body(X[80:]))
        loss = pinball(y[80:, None], forecasts, torch.tensor(LEVELS)).mean()
        assert run.callback_metrics["head_loss"].item() == pytest.approx(loss.item(), rel=0.02)


def test_training_is_as_without_the_callback():
    states = []
    for callbacks in ([], [FitHead(quick_head(), "body")]):
        torch.manual_seed(0)
        trainer(callbacks=callbacks).fit(module := Regressor(), *loaders(X, y))
        states.append(module.state_dict())
    assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize("others", [[], [WeightAveraging]])
def test_each_checkpoint_has_the_head_of_its_own_parameters(others):
    saver = ModelCheckpoint(".", "{step}", save_top_k=-1, every_n_train_steps=4)
    callbacks = [*(make() for make in others), FitHead(quick_head(), "body", every_n_epochs=9), saver]
    trainer(callbacks=callbacks, enable_checkpointing=True).fit(module := Regressor(), *loaders(X, y))
    assert_suits(callbacks[-2].head, module)
    for path in ("step=4.ckpt", "step=8.ckpt"):
        head = quick_head()
        head.load_state_dict(torch.load(path, weights_only=True)["callbacks"]["FitHead"]["head"])
        assert_suits(head, Regressor.load_from_checkpoint(path))
    if not others:
        callback = FitHead(quick_head(), "body")
        trainer(callbacks=[callback]).validate(module, loaders(X, y)[1], ckpt_path="step=4.ckpt")
        assert_suits(callback.head, module)


class WithHead(Regressor):
    def __init__(self):
        super().__init__()
        self.band = quick_head()

    def validation_step(self, batch):
        self.band(self.body(batch[0]))


def test_a_head_of_the_modules_own_serves_its_validation_and_loads_with_it():
    saver = ModelCheckpoint(".", "{step}", save_top_k=-1, every_n_train_steps=4)
    run = trainer(callbacks=[FitHead("band", "body"), saver], enable_checkpointing=True)
    run.fit(module := WithHead(), *loaders(X, y))
    for each in (module, WithHead.load_from_checkpoint("step=4.ckpt", weights_only=True)):
        assert_suits(each.band, each)


def test_dict_batches_a_method_and_a_loader_of_held_out_rows():
    class OnDicts(Regressor):
        def embed(self, table):
            return self.body(table)

        def training_step(self, batch):
            return super().training_step((batch["table"], batch["labels"]))

    parts = (StackDataset(table=X[rows], labels=y[rows]) for rows in (slice(80), slice(80, None)))
    training, held_out = (DataLoader(part, batch_size=16) for part in parts)
    callback = FitHead(quick_head(), "embed", held_out=held_out)
    trainer(callbacks=[callback], limit_val_batches=0).fit(module := OnDicts(), training)
    assert_suits(callback.head, module)


def test_early_stopping_can_watch_the_head():
    stopper = EarlyStopping("head_loss", min_delta=9, patience=1)
    run = trainer(callbacks=[FitHead(quick_head(), "body"), stopper], max_epochs=9)
    run.fit(Regressor(), *loaders(X, y))
    assert run.current_epoch == 2


def test_training_rows_alone_get_a_warning_and_no_held_out_curve():
    run = trainer(callbacks=[FitHead(quick_head(), "body")], logger=TensorBoardLogger("."), max_epochs=1)
    with pytest.warns(PossibleUserWarning, match="too narrow"):
        run.fit(Regressor(), loaders(X, y)[0])
    assert not any("held_out" in tag for tag in scalars(run.logger.log_dir))


def test_wrong_arguments_are_refused_before_training():
    class NeverStarts(Callback):
        def on_train_start(self, *_):
            pytest.fail("training began")

    with pytest.raises(TypeError, match="got Linear"):
        FitHead(torch.nn.Linear(1, 1))
    with pytest.raises(ValueError, match=r"backbone is 'backbone'.*'body', 'last'"):
        trainer(callbacks=[FitHead(quick_head()), NeverStarts()]).fit(Regressor(), *loaders(X, y))


def test_sequences_stay_in_one_fold():
    class OnTokens(Regressor):
        def training_step(self, batch):
            return super().training_step((batch[0].flatten(0, 1), batch[1].flatten()))

    tokens, labels = X[:120].view(20, 6, 3), y[:120].view(20, 6)
    callback, expected = FitHead(quick_head(), "body"), quick_head()
    loader = DataLoader(TensorDataset(tokens, labels), batch_size=8, shuffle=True)
    trainer(callbacks=[callback], max_epochs=1).fit(module := OnTokens(), loader)
    expected.fit(module.body(tokens).detach(), labels, groups=torch.arange(20))
    assert_close(callback.head(module.body(X)), expected(module.body(X)))


@pytest.mark.parametrize("make", [lambda: StochasticWeightAveraging(0.2, 1, 1), WeightAveraging])
def test_averaging_may_come_after_it(make):
    callback = FitHead(quick_head(), "body")
    trainer(callbacks=[callback, make()], max_epochs=3).fit(module := Regressor(), *loaders(X, y))
    assert_suits(callback.head, module)


class Endless(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return cycle(zip(X[self.rows], y[self.rows], strict=True))


TRAINING, HELD_OUT = TensorDataset(X[:80], y[:80]), loaders(X, y)[1]
ODD_LOADERS = {
    "weighted": (DataLoader(TRAINING, 16, sampler=WeightedRandomSampler(1 + X[:80, 0].abs(), 80)), {}),
    "replacement": (DataLoader(TRAINING, 16, sampler=RandomSampler(TRAINING, True, 40)), {}),
    "lists of rows": (
        DataLoader(TRAINING, None, sampler=BatchSampler(RandomSampler(TRAINING), 16, False)),
        {},
    ),
    "dropped rows": (DataLoader(TRAINING, 32, shuffle=True, drop_last=True), {}),
    "endless": (DataLoader(Endless(slice(80)), 16), {"limit_train_batches": 5}),
    "endless by steps": (DataLoader(Endless(slice(80)), 16), {"max_steps": 5}),
}


@pytest.mark.parametrize(("loader", "options"), ODD_LOADERS.values(), ids=ODD_LOADERS)
def test_every_training_row_is_fitted_once(loader, options):
    callback = FitHead(quick_head(), "body")
    trainer(callbacks=[callback], max_epochs=1, **options).fit(module := Regressor(), loader, HELD_OUT)
    assert_suits(callback.head, module)


def test_an_endless_validation_loader_ends_where_the_trainer_ends_it():
    callback, endless = FitHead(quick_head(), "body"), DataLoader(Endless(slice(80, None)), 41)
    run = trainer(callbacks=[callback], max_epochs=1, limit_val_batches=1)
    run.fit(module := Regressor(), loaders(X, y)[0], endless)
    assert_suits(callback.head, module)


def test_of_several_training_loaders_one_must_be_named():
    class OnTwo(Regressor):
        def training_step(self, batch):
            return super().training_step(batch["own"])

    both = {"own": loaders(X, y)[0], "other": HELD_OUT}
    with pytest.raises(ValueError, match=r"2 training loaders: .* training="):
        trainer(callbacks=[FitHead(quick_head(), "body")]).fit(OnTwo(), both, HELD_OUT)
    for given, named in ((both, both["own"]), ({"own": both["own"]}, None)):
        callback = FitHead(quick_head(), "body", training=named)
        trainer(callbacks=[callback], max_epochs=1).fit(module := OnTwo(), given, HELD_OUT)
        assert_suits(callback.head, module)


def test_two_of_them_keep_their_heads_apart():
    def both():
        return [FitHead(make(), "body") for make in HEADS.values()]

    run = trainer(callbacks=both(), max_epochs=1)
    run.fit(module := Regressor(), *loaders(X, y))
    run.save_checkpoint("two.ckpt")
    assert run.callback_metrics["head_loss"] != run.callback_metrics["head_loss_2"]
    trainer(callbacks=(fresh := both())).validate(module, HELD_OUT, ckpt_path="two.ckpt")
    for callback, make in zip(fresh, HEADS.values(), strict=True):
        assert_suits(callback.head, module, make)


def test_early_stopping_can_watch_a_head_that_is_fitted_less_often():
    def run(patience):
        stopper = EarlyStopping("head_loss", min_delta=9, patience=patience)
        found = trainer(callbacks=[FitHead(quick_head(), "body", every_n_epochs=2), stopper], max_epochs=9)
        found.fit(Regressor(), *loaders(X, y))
        return found

    assert run(patience=3).current_epoch == 4
    with pytest.raises(ValueError, match="raise its patience from 1 to at least"):
        run(patience=1)


def test_few_validation_rows_get_a_warning():
    few = DataLoader(TensorDataset(X[80:83], y[80:83]), batch_size=3)
    with pytest.warns(jt.TableWarning, match="3 rows are too few"):
        trainer(callbacks=[FitHead(quick_head(), "body")], max_epochs=1).fit(
            Regressor(), loaders(X, y)[0], few
        )


def test_a_head_goes_to_other_processes_by_the_cpu(monkeypatch):
    head, sent = HEADS["linear"](), []
    head.fit(X, y)
    on_cpu = head.state_dict()

    class OnGpu:
        def to(self, device, **_):
            return str(device)

    monkeypatch.setattr(head, "state_dict", lambda: {"coef": OnGpu()})
    strategy = SimpleNamespace(broadcast=lambda state: sent.append(state) or on_cpu)
    _refitting._agree_on_head(SimpleNamespace(world_size=2, strategy=strategy), head)
    assert sent == [{"coef": "cpu"}]
