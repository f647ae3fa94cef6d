"""Fitting a head to the features that a network gives for a loader's batches."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset

from .._core.folds import random_labels
from .._core.inputs import is_integer
from .batches import Backbone, FeatureRows, Gathered, batch_rows, device_of, module_of
from .ensemble_settings import is_auto, notify_of_thin_tails
from .head_notes import notify_of_ignored_labels
from .rows import spread_over


class FitFrom:
    """Gives `fit_from` to a head that has `fit(features, y, sample_weight)` and `_fit_held_out`."""

    fit: Callable[..., Any]
    tau: Any
    folds: Any
    seed: Any

    def _fit_held_out(self, training: FeatureRows, held_out: FeatureRows) -> Any:
        raise NotImplementedError

    def fit_from(
        self,
        backbone: Backbone,
        loader: Iterable[Any],
        *,
        held_out: Iterable[Any] | None = None,
        groups: str | None = "auto",
        progress: bool | None = None,
    ) -> Any:
        """`fit` on the features that `backbone` gives for the batches of `loader`.

        The backbone runs on its own device, in evaluation mode and without gradients, and is left as it was.

            head.fit_from(backbone, train_loader, held_out=validation_loader)

        Args:
            backbone: Maps a batch's inputs to features `(rows, K)` or `(rows, positions, K)`.
            loader: Batches `(inputs, y)` or `(inputs, y, sample_weight)`, or dicts with the key `"labels"`
                or `"y"`. Positions with a target each become rows, and otherwise a row's features are their
                mean; an `"attention_mask"` leaves out the padding.
            held_out: Batches of rows that the backbone was not trained on, which then set the weights and
                the calibration. Without them, a backbone that was trained on `loader` gives narrow bands.
            groups: `"auto"` keeps the rows of one item of a batch, such as a sequence, in one of the random
                folds. With None, every position is a row of its own. Folds that were given are kept.
            progress: Show a bar; by default only on a terminal or in a notebook.
        """
        if groups is not None and not is_auto(groups):
            raise ValueError(f'groups must be "auto" or None, got {groups!r}: for your own labels, call fit')
        training = gather_rows(backbone, loader, progress)
        if groups is None:
            training = training._replace(item=torch.arange(len(training.item), device="cpu"))
        return self._fit_rows(
            training, None if held_out is None else gather_rows(backbone, held_out, progress)
        )

    def _fit_rows(self, training: Gathered, held_out: Gathered | None) -> Any:
        self._notify_of_rows(training.rows, None if held_out is None else held_out.rows)
        if held_out is not None:
            return self._fit_held_out(training.rows, held_out.rows)
        own_folds = self.folds
        try:
            self.folds = _folds_of_whole_items(own_folds, training.item, self.seed)
            return self.fit(*training.rows)
        finally:
            self.folds = own_folds

    def _notify_of_rows(self, training: FeatureRows, held_out: FeatureRows | None) -> None:
        rows = training if held_out is None else FeatureRows.joined([training, held_out])
        weight = None if rows.weight is None else spread_over(rows.weight, rows.y.shape, "sample_weight")
        notify_of_ignored_labels(rows.y, weight)
        if held_out is not None:
            notify_of_thin_tails(
                list(self.tau) if isinstance(self.tau, tuple) else [self.tau], len(held_out.y)
            )


def _folds_of_whole_items(folds: Any, item: Tensor, seed: int | None) -> Any:
    """In place of a number of folds, labels that keep each item whole. A single item is cut into runs."""
    items = int(item[-1]) + 1
    if not is_integer(folds) or items == len(item) or len(item) < folds:
        return folds
    if items == 1:
        return torch.arange(len(item), device="cpu") * folds // len(item)
    return random_labels(items, min(folds, items), seed)[item]


def gather_rows(backbone: Backbone, loader: Iterable[Any], progress: bool | None) -> Gathered:
    """The features, targets and weights of all batches, on the backbone's device."""
    from tqdm.auto import tqdm

    if not callable(backbone):
        raise TypeError(f"backbone must be a module or a function, got {type(backbone).__name__}")
    if isinstance(loader, Tensor | Mapping | Dataset) and not isinstance(loader, IterableDataset):
        raise TypeError(
            f"the loader must give batches, as a DataLoader or a list does, got {type(loader).__name__}"
        )
    with extracting(backbone):
        hidden = None if progress is None else not progress
        batches = tqdm(loader, desc="Features", unit="batch", leave=False, disable=hidden)
        return Gathered.joined(batch_rows(backbone, batch) for batch in batches)


@contextmanager
def extracting(backbone: Backbone) -> Iterator[None]:
    """Evaluation mode, without gradients or autocast, so that a row's features are the same at every call.

    Torch's generator is put back afterwards, since a loader draws from it.
    """
    owner = module_of(backbone)
    with (
        torch.random.fork_rng(devices=[]),
        evaluating([owner]),
        torch.no_grad(),
        torch.autocast(device_of(owner).type, enabled=False),
    ):
        yield


@contextmanager
def evaluating(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Switch to evaluation mode, and then give each submodule its own mode back."""
    modules = list(modules)
    modes = {part: part.training for module in modules for part in module.modules()}
    for module in modules:
        module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
