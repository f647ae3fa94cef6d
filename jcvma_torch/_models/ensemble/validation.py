"""What cross-validation showed of a fitted ensemble."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.loss import mean_loss
from .levels import TIED_SHARE, WAYS
from .member import Fitted, Outputs, members_of_target
from .model import Ensemble
from .rows import in_chunks
from .sample import Sample
from .weighing import Average, Candidates

# Members that look up similar rows rightly reach a third of the smooth members' usual error on precise
# tables. With copies of a row in other folds they reach a twentieth, or less.
IMPLAUSIBLE_SHARE = 0.12
_LOOKING_UP, _SMOOTH = ("median of the forest", "exponential kernel"), ("additive", "linear kernel")


class Validation(NamedTuple):
    """What cross-validation showed of one target. Rows are those given, and NaN if no fold tested them."""

    forecasts: Tensor  # (T, n): each row by fits, weights and a calibration from other rows
    loss: Tensor  # (T,): of those forecasts
    described: list[tuple[str, str]]  # the family and label of each of the M candidates that were tried
    weights: Tensor  # (T, M)
    candidate_loss: Tensor  # (T, M)
    converged: bool


class Findings(NamedTuple):
    """What a fit found out about the rows and the columns."""

    shuffled: Tensor  # the numbers of the distinct rows that were given, in random order
    tested: int  # how many of those set the weights and the calibration
    fold: Tensor  # (n,): each given row's fold, or -1 if none tested it
    smooth_forecasts: Tensor | None  # (n,): of the last target, by a member that cannot look rows up
    blocks: list[list[int]]  # variables that are seen only as blocks
    copies: int  # rows that only repeat another
    wild: list[float]  # targets that the forecasts do not follow
    too_good: bool  # whether the held-out errors are implausibly small
    dead: list[int]  # variables that were left out, being constant but for rounding
    crowded: list[int]  # variables whose rarest categories got no effect of their own

    @classmethod
    def of(cls, samples: Sequence[Sample], fitted: Sequence[Fitted], wild: Sequence[Tensor]) -> "Findings":
        first = samples[0]
        fold = first.distinct.place.new_full((len(first.y) + 1,), -1)
        for place, split in enumerate(first.splits()):
            fold[split.test] = place - 1
        blocks = [sorted(set(block) - set(first.views.single)) for block in first.views.blocks]
        return cls(
            shuffled=first.distinct.kept,
            tested=len(first.tested),
            fold=fold[first.distinct.place],
            smooth_forecasts=_smooth_forecasts(samples[-1], members_of_target(fitted, len(samples) - 1)),
            blocks=[block for block in blocks if block],
            copies=first.distinct.copies,
            wild=[
                value for sample, own in zip(samples, wild, strict=True) for value in sample.y[own].tolist()
            ],
            too_good=any(
                _is_too_good(sample, members_of_target(fitted, target))
                for target, sample in enumerate(samples)
            ),
            dead=first.views.dead,
            crowded=first.layout.crowded,
        )


class Details(NamedTuple):
    """What only the estimator's summary and logs show of a single target. Each is made when it is called."""

    candidates: Callable[[], Tensor]  # (T, n, M), for the rows given
    linear_loss: Callable[[], Tensor | None]  # (T,): as `Validation.loss`, of the straight lines alone


def validate(
    ensemble: Ensemble,
    y: Tensor,
    weight: Tensor,
    samples: Sequence[Sample],
    fitted: Sequence[Fitted],
    tried: Sequence[Candidates],
    averages: Sequence[Average],
) -> list[Validation]:
    """For the targets `y` `(D, n)` as they were given. `fitted` are the members that were kept."""
    first = samples[0]
    options = first.options

    def unweighed(places: Tensor) -> Tensor:
        """Tested rows that played no part in the weights need no folds for them."""
        outputs = [each.held_out[..., places] for each in fitted]
        terms = first.rows.terms[first.tested[places]].double()
        return ensemble.average(*ensemble.candidates(outputs, terms))

    weighed = averages[0].held_out.shape[1]
    rest = in_chunks(unweighed, torch.arange(weighed, len(first.tested)), ensemble.chunk_rows)
    described = list(zip(ensemble.families, ensemble.labels, strict=True))
    found = []
    for target, (candidates, average) in enumerate(zip(tried, averages, strict=True)):
        held_out = torch.cat([average.held_out, ensemble.of_target(rest, target)], 1)
        forecasts = _by_given_row(first, held_out)
        is_tested = ~forecasts[0].isnan()
        loss = mean_loss(
            forecasts[:, is_tested, None], y[target, is_tested], weight[is_tested], options.tau, options.p
        )
        weights = ensemble.of_target(ensemble.all_weights, target)
        candidate_loss = candidates.loss(candidates.forecasts, options)
        absent = len(described) - candidate_loss.shape[1]  # a way that only other targets have
        found.append(
            Validation(
                forecasts=forecasts,
                loss=loss[:, 0],
                described=described,
                weights=weights,
                candidate_loss=torch.nn.functional.pad(candidate_loss, (0, absent), value=torch.nan),
                converged=average.converged and all(each.converged for each in fitted),
            )
        )
    return found


def details_of(sample: Sample, tried: Candidates, bounds: tuple[float, float]) -> Details:
    by_given_row = partial(_scattered, sample.tested, len(sample.y), sample.distinct.place)
    options = sample.options

    def linear_loss() -> Tensor | None:
        straight = [place for place, each in enumerate(tried.described) if _is_straight(each.label)]
        if not straight:
            return None
        even_width = torch.ones_like(tried.width)
        average = Average.of(tried.rows, tried.forecasts[..., straight], even_width, options, bounds)
        return tried.loss(average.held_out[..., None], options)[:, 0]

    return Details(lambda: by_given_row(tried.forecasts.mT).mT, linear_loss)


def _is_straight(label: str) -> bool:
    """Whether a candidate is a straight line in the columns. The ridge fits stand for the large models."""
    shrunk = f"ridge, {WAYS[0]}", f"linear kernel, {WAYS[0]}"
    return label in shrunk or label.startswith(("nested,", "components,"))


def _middles(sample: Sample, fitted: list[Fitted], kinds: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    """The held-out middles `(k, tested rows)` whose names start in these ways, and their median errors."""
    members = [each.member for each in fitted]
    middles = Outputs.of(members, [each.held_out for each in fitted], len(sample.levels)).middles
    names = [name for member in members for name in member.middles]
    middles = middles[[place for place, name in enumerate(names) if name.startswith(kinds)]]
    errors = (sample.y[sample.tested] - middles).abs()
    return middles, errors.sort().values[:, len(sample.tested) // 2]


def _smooth_forecasts(sample: Sample, fitted: list[Fitted]) -> Tensor | None:
    middles, usual_errors = _middles(sample, fitted, _SMOOTH)
    return _by_given_row(sample, middles[usual_errors.argmin()]) if len(middles) else None


def _is_too_good(sample: Sample, fitted: list[Fitted]) -> bool:
    """Whether members that look up similar rows seem to find the answers there.

    A target with few values is often hit exactly, and rightly so.
    """
    y = sample.y[sample.tested]
    looking_up = _middles(sample, fitted, _LOOKING_UP)[1].tolist()
    smooth = _middles(sample, fitted, _SMOOTH)[1].tolist()
    if has_few_values(y) or not looking_up or not smooth:
        return False
    return min(looking_up) < IMPLAUSIBLE_SHARE * min(smooth)


def has_few_values(y: Tensor) -> bool:
    return bool((y.unique(return_counts=True)[1] / len(y)).square().sum() > TIED_SHARE)


def _by_given_row(sample: Sample, values: Tensor) -> Tensor:
    return _scattered(sample.tested, len(sample.y), sample.distinct.place, values)


def _scattered(tested: Tensor, distinct_rows: int, place: Tensor, values: Tensor) -> Tensor:
    """Values `(..., n)` of the first tested rows, in the order of the rows given, with NaN for all others."""
    whole = values.new_full((*values.shape[:-1], distinct_rows + 1), torch.nan)
    return whole.index_copy_(-1, tested[: values.shape[-1]], values)[..., place]
