from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import pytest

from jcvma_torch._core.config import load_config


@dataclass(frozen=True)
class Inner:
    rate: float = 0.1


@dataclass(frozen=True)
class Outer:
    epochs: int
    levels: tuple[float, ...] = (0.5,)
    smoothing: Literal["auto"] | float = "auto"
    out: Path | None = None
    inner: Inner = field(default_factory=Inner)


def load(tmp_path, text):
    (tmp_path / "c.yaml").write_text(text)
    return load_config(tmp_path / "c.yaml", Outer)


def test_values_take_their_declared_types(tmp_path):
    config = load(tmp_path, "epochs: 3\nlevels: 0.9\nsmoothing: 0\nout: a/b\ninner: {rate: 1e-3}")
    assert config == Outer(3, (0.9,), 0.0, Path("a/b"), Inner(0.001))
    assert type(config.smoothing) is float


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epoch: 3", "unknown key 'epoch'; did you mean 'epochs'"),
        ("epochs: 3\ninner: {zzz: 1}", "unknown key 'inner.zzz'; choose from rate"),
        ("", "'epochs' is missing"),
        ("epochs: yes", "epochs must be a whole number, got True"),
        ("epochs: 1\nlevels: [0.1, x]", r"levels\[1\] must be a number, got 'x'"),
        ("epochs: 1\nsmoothing: none", "smoothing must be 'auto' or a number"),
        ("epochs: 1\nepochs: 2", "'epochs' is repeated.*line 2"),
        ("- 1", "the config must be a mapping"),
        ("epochs: [", "c.yaml: while parsing"),
        ("epochs: !!python/object/apply:builtins.int ['3']", "could not determine a constructor"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, text)
