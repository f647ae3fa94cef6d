"""The sentences for what an encoding counts: gaps, new categories and far-off rows."""

from collections import Counter
from collections.abc import Callable

from .._core.names import count, listing, quote


def own_category(gaps: Counter[str]) -> str:
    return f"took {count(gaps.total(), 'gap')} among categories as a category of their own: {_tally(gaps)}"


def filled_by_median(gaps: Counter[str]) -> str:
    return f"filled {count(gaps.total(), 'gap')} with the training median: {_tally(gaps)}"


def filled_from_row(gaps: Counter[str]) -> str:
    return f"filled {count(gaps.total(), 'gap')} to agree with closely related columns: {_tally(gaps)}"


def took_average(unseen: Counter[tuple[str, str]]) -> str:
    return took_commonest(unseen, "an average effect")


def took_commonest(unseen: Counter[tuple[str, str]], taken: str = "the commonest training category") -> str:
    counts: Counter[str] = Counter()
    for name in dict.fromkeys(name for name, _ in unseen):
        new = {text: number for (other, text), number in unseen.items() if other == name}
        counts[f"{quote(name)} ({listing(new, 3)})"] = sum(new.values())
    return (
        f"took {taken} for {count(counts.total(), 'cell')} "
        f"with a category not seen in training: {_tally(counts, str)}"
    )


def far_outside(far: Counter[str]) -> str:
    return (
        f"found {count(far.total(), 'value')} far outside the training rows' span, "
        f"where predictions are unreliable: {_tally(far, str)}"
    )


def gone_flat(beyond: Counter[str]) -> str:
    return (
        f"found {count(beyond.total(), 'value')} so far outside the training rows' span that the forecast "
        f"no longer follows them: {_tally(beyond, str)}"
    )


def unrelated(rows: Counter[tuple[str, ...]]) -> str:
    return (
        f"found {count(rows.total(), 'row')} far outside the training rows' span, where predictions are "
        f"unreliable: {listing(dict.fromkeys(name for names in rows for name in names))} were closely "
        "related in training, and disagree here"
    )


def _tally(counts: Counter[str], spell: Callable[[str], str] = quote, most: int = 6) -> str:
    parts = [f"{number:,} in {spell(where)}" for where, number in counts.most_common(most)]
    return ", ".join(parts) + (
        f" and {count(len(counts) - most, 'more column')}" if len(counts) > most else ""
    )
