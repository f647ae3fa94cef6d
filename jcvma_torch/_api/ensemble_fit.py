"""One fit to one target, with a progress bar and notes, which the head and the estimator share."""

from collections.abc import Mapping, Sequence
from functools import partial

from tqdm.auto import tqdm

from .._core.errors import RankWarning, notify, warn
from .._core.inputs import Data
from .._core.names import count, listing
from .._core.options import Options
from .._core.progress import DELAY
from .._models.averaging import Bounds
from .._models.ensemble.families import Family
from .._models.ensemble.fitting import fit_ensemble
from .._models.ensemble.model import Ensemble
from .._models.ensemble.rows import Columns
from .._models.ensemble.validation import Validation
from .ensemble_settings import notify_of_thin_tails


def fit_target(
    data: Data,
    columns: Columns,
    names: Sequence[object],
    families: Mapping[str, Family],
    options: Options,
    bounds: Bounds,
) -> tuple[Ensemble, Validation]:
    """As `fit_ensemble`. The `names` of the variables are for the notes."""
    bar = partial(tqdm, desc="Fitting", disable=None, delay=DELAY, leave=False, unit="family")
    ensemble, found = fit_ensemble(data, columns, families, options, bounds, bar)

    def named(variables: list[int]) -> str:
        return listing(dict.fromkeys(names[each] for each in variables), spell=repr)

    notify_of_thin_tails(list(ensemble.tau), len(found.shuffled))
    if found.dead:
        warn(
            f"left out {count(len(found.dead), 'dead dimension')}: {named(found.dead)}. The other columns "
            "share a scale, as an embedding's do, and these hardly vary beside it; to keep one that is a "
            "measurement in tiny units, scale it up",
            RankWarning,
        )
    if found.crowded:
        notify(f"in {named(found.crowded)}, only the commonest categories have an effect of their own")
    if found.copies:
        notify_of_copies(found.copies)
    if found.too_good:
        notify(
            "the held-out errors are implausibly small beside those of the smooth members. If some rows are "
            "readings of the same case, they have validated each other and the forecasts are too sure: give "
            "such rows one label in `groups`"
        )
    return ensemble, found


def notify_of_copies(copies: int) -> None:
    notify(
        f"found {count(copies, 'row')} that only repeat others, exactly or nearly, as after a join: "
        "a row and its copies are held out together, so that they cannot validate each other"
    )
