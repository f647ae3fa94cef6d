"""A column of free text as numbers: how often each word occurs, times its rarity (TF-IDF)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

# A word is two or more letters, or one character of a script that is written without spaces.
_WORD = r"[\u3040-\u30ff\u3400-\u9fff]|[^\W\d_\u3040-\u30ff\u3400-\u9fff]{2,}"
# A word needs this many rows to say anything, which also keeps most personal names out of the model file.
LEAST_ROWS = 3
# The commonest words are kept: at most the first number, and fewer, down to the second, on so many rows that
# they would pass the third number of entries.
MOST_WORDS, FEWEST_WORDS, MOST_ENTRIES = 4_096, 128, 25_000_000
# Texts that recur are categories, unless they have this many words on average.
SENTENCE_WORDS = 5
_SAMPLE_ROWS = 2_000


@dataclass(frozen=True)
class Words:
    vocabulary: tuple[str, ...]
    rarity: tuple[float, ...]  # each word's inverse document frequency
    pattern: str = _WORD

    @classmethod
    def learn(cls, texts: pd.Series) -> Self | None:
        """None if the texts share hardly any words, as identifiers do."""
        most = int(np.clip(MOST_ENTRIES // len(texts), FEWEST_WORDS, MOST_WORDS))
        different = texts.dropna().unique()
        counter = _counter(_WORD, min_df=LEAST_ROWS, max_df=len(different) - 1, max_features=most)
        try:
            counts = counter.fit_transform(different)
        except ValueError:  # no word is left
            return None
        if counts.nnz < len(different):
            return None
        rarity = 1 + np.log(len(different) / counts.getnnz(axis=0))
        return cls(tuple(counter.get_feature_names_out()), tuple(rarity.tolist()))

    def features(self, texts: pd.Series) -> np.ndarray:
        """`(n, words)`. Each row has length 1, or is 0 if it has no known word."""
        counts = _counter(self.pattern, vocabulary=self.vocabulary).transform(texts.fillna("")).toarray()
        found = np.log1p(counts, dtype=float) * self.rarity
        return found / np.linalg.norm(found, axis=1, keepdims=True).clip(min=1e-12)

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> Self:
        """A file's pattern is not run unless it is a released one, since a pattern can run for ever."""
        words = cls(
            tuple(map(str, entry["vocabulary"])), tuple(map(float, entry["rarity"])), entry["pattern"]
        )
        if words.pattern != _WORD or len(words.vocabulary) != len(words.rarity):
            raise ValueError("its entry 'words' is not valid")
        return words


def holds_sentences(texts: pd.Series) -> bool:
    return bool(texts.dropna().head(_SAMPLE_ROWS).str.count(_WORD).mean() >= SENTENCE_WORDS)


def _counter(pattern: str, **options: Any) -> Any:
    from sklearn.feature_extraction.text import CountVectorizer  # a model without text does not wait for it

    return CountVectorizer(token_pattern=pattern, lowercase=True, **options)
