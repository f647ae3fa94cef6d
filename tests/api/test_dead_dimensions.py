"""An embedding's dead dimensions are left out, and a table's columns in tiny units are not."""

import pytest
import torch

from jcvma_torch._core.noise import dead_columns

DEAD = [3, 17, 30]


def embedding(rows, seed=0):
    """40 dimensions and a target. The dead ones have the sizes of those of all-MiniLM-L6-v2."""
    generator = torch.Generator().manual_seed(seed)
    X = 0.05 * torch.randn(rows, 40, generator=generator)
    y = 10 * X[:, :20].sum(1) + torch.randn(rows, generator=generator)
    X[:, DEAD] *= torch.tensor([4e-32, 5e-32, 1e-7])
    X[:, DEAD[-1]] -= 2e-8
    return X, y


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_the_dead_dimensions_are_found_in_any_precision(dtype):
    assert dead_columns(embedding(50)[0].to(dtype)).nonzero()[:, 0].tolist() == DEAD


def test_rows_of_weight_zero_are_no_evidence():
    X, weight = embedding(50)[0], torch.ones(50)
    X[0], X[1], weight[:2] = torch.nan, 1.0, 0
    assert dead_columns(X, weight).nonzero()[:, 0].tolist() == DEAD


def tables():
    normal = torch.randn(80, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    tiny = 1e-30 * normal[:, :1]
    return {
        "narrow": torch.cat([tiny, normal[:, 1:12]], 1),
        "many units": normal * torch.logspace(-15, 15, 60, dtype=torch.float64),
        "two units": torch.cat([1e-30 * normal[:, :30], normal[:, 30:]], 1).flip(1),
        "dummies": torch.cat([tiny, (normal[:, 1:] > 0).double()], 1),
        "a ratio among sums of money": torch.cat([0.01 * normal[:, :1], 1e9 * normal[:, 1:]], 1),
        "all tiny": 1e-30 * normal,
    }


@pytest.mark.parametrize("name", tables())
def test_no_column_of_a_table_is_dead(name):
    assert not dead_columns(tables()[name]).any()
