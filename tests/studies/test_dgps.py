import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from jcvma_torch.studies import DGPS, Cell, normal_optimum


def loss(residual, tau, p):
    return np.abs(tau - (residual <= 0)) * np.abs(residual) ** p


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("tau", [0.05, 0.5, 0.9])
def test_normal_optimum_agrees_with_quadrature(tau, p):
    def risk(q):
        return quad(lambda z: loss(z - q, tau, p) * norm.pdf(z), -12, 12, points=[q])[0]

    best = minimize_scalar(risk, bounds=(-3, 3))
    assert normal_optimum(tau, p) == pytest.approx((best.x, best.fun), abs=1e-4)


@pytest.mark.parametrize(("name", "noise_variance"), [("dgp1", 35), ("dgp2", 63), ("dgp3", 120.2001)])
def test_the_signal_has_the_stated_share_of_the_variance(name, noise_variance):
    _, y = DGPS[name](Cell(dgp=name, n=100, r2=0.7, p=1, tau=0.5)).draw(np.random.default_rng(0), 200_000)
    assert 1 - noise_variance / y.var() == pytest.approx(0.7, abs=0.005)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize(("name", "noisy", "base"), [("dgp1", 5, 0), ("dgp2", 7, 0), ("dgp3", 10, 0.01)])
def test_the_floor_is_the_loss_of_the_true_forecast(name, noisy, base, p):
    dgp = DGPS[name](Cell(dgp=name, n=100, r2=0.0, p=p, tau=0.2))
    X, y = dgp.draw(np.random.default_rng(0), 200_000)
    best = (base + np.square(X[:, :noisy]).sum(1)) * normal_optimum(0.2, p)[0]
    assert loss(y - best, 0.2, p).mean() == pytest.approx(dgp.floor, rel=0.02)


@pytest.mark.parametrize("name", ["dgp1", "dgp3"])
def test_nested_candidates_number_as_in_the_paper(name):
    dgps = [DGPS[name](Cell(dgp=name, n=n, r2=0.5, p=1, tau=0.5)) for n in (50, 100, 200, 400)]
    assert [dgp.draw(np.random.default_rng(0), 1)[0].shape[1] + 1 for dgp in dgps] == [10, 12, 14, 16]
