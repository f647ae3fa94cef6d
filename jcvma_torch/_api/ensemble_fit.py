"""The ensemble's fit with a progress bar, and its notes, which the head and the estimator share."""

from collections.abc import Mapping, Sequence
from functools import partial

from torch import Tensor
from tqdm.auto import tqdm

from .._core.dependence import warn_of_dependent_rows
from .._core.errors import RankWarning, notify, warn
from .._core.inputs import Data
from .._core.names import count, listing
from .._core.options import Options
from .._core.progress import DELAY
from .._models.averaging import Bounds
from .._models.ensemble.families import Family
from .._models.ensemble.fitting import FittedEnsemble, fit_ensemble
from .._models.ensemble.rows import Columns
from .ensemble_settings import notify_of_thin_tails

# Sums of squared errors must stay within float64.
LARGEST_TARGET = 1e150


def fit_with_progress(
    data: Data, columns: Columns, families: Mapping[str, Family], options: Options, bounds: Sequence[Bounds]
) -> FittedEnsemble:
    if (largest := float(data.y.abs().where(data.weight > 0, 0).max())) > LARGEST_TARGET:
        raise ValueError(
            f"the target reaches {largest:.3g}, and the ensemble takes sizes up to {LARGEST_TARGET:g}: "
            "give it in larger units, or look for a wrong value"
        )
    bar = partial(tqdm, desc="Fitting", disable=None, delay=DELAY, leave=False, unit="family")
    return fit_ensemble(data, columns, families, options, bounds, bar)


def notify_of_findings(fits: Sequence[FittedEnsemble], names: Sequence[object]) -> None:
    """Each note once, for all the fits to one table, whose variables have these `names`."""
    findings = [fit.findings for fit in fits]

    def named(variables: list[int]) -> str:
        return listing(dict.fromkeys(names[each] for each in variables), spell=repr)

    notify_of_thin_tails(list(fits[0].ensemble.tau), min(each.tested for each in findings))
    if dead := findings[0].dead:
        warn(
            f"left out {count(len(dead), 'dead dimension')}: {named(dead)}. The other columns "
            "share a scale, as an embedding's do, and these hardly vary beside it; to keep one that is a "
            "measurement in tiny units, scale it up",
            RankWarning,
        )
    if crowded := findings[0].crowded:
        notify(f"in {named(crowded)}, only the commonest categories have an effect of their own")
    if copies := max(each.copies for each in findings):
        notify_of_copies(copies)
    if wild := sorted({value for each in findings for value in each.wild}):
        notify(
            f"found {count(len(wild), 'target')} far from all others, which no member foresaw: "
            f"{listing(wild, spell='{:g}'.format)}. The forecasts stay near the range of the others"
        )
    if any(each.too_good for each in findings):
        notify(
            "the held-out errors are implausibly small beside those of the smooth members. If some rows are "
            "readings of the same case, they have validated each other and the forecasts are too sure: give "
            "such rows one label in `groups`"
        )


def notify_of_time_order(fit: FittedEnsemble, y: Tensor) -> None:
    """If neighbouring rows have validated each other, judging by the last of the targets `y` `(D, n)`."""
    tested = fit.findings.fold >= 0
    own = y[-1].double()
    # Members that look up a row's neighbours hide the dependence from their own errors.
    smooth = fit.findings.smooth_forecasts
    errors = own - (fit.validations[-1].forecasts.mean(0) if smooth is None else smooth)
    if tested.sum() > 1:
        warn_of_dependent_rows(*(each[tested].numpy(force=True) for each in (own, errors, fit.findings.fold)))


def notify_of_copies(copies: int) -> None:
    notify(
        f"found {count(copies, 'row')} that only repeat others, exactly or nearly, as after a join: "
        "a row and its copies are held out together, so that they cannot validate each other"
    )
