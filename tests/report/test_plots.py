import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import expectile

from jcvma_torch import JCVMARegressor, plots

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("plot", [plots.weights, plots.cv_loss])
@pytest.mark.parametrize("tau", [0.9, [0.1, 0.9]])
def test_dollars_in_a_name_stay_text(shops, ax, plot, tau):
    X, y = shops
    plot(JCVMARegressor(tau=tau).fit(X.rename(columns={"price": r"$\oops{$"}), y), ax=ax)
    ax.figure.savefig(io.BytesIO(), format="png")
    assert any(r"$\oops{$" in label.get_text() for label in ax.get_xticklabels() + ax.get_yticklabels())


def test_the_marks_are_the_model_s_numbers(shops):
    model = JCVMARegressor().fit(*shops)
    left, right = Figure().subplots(1, 2)
    bars = plots.weights(model, ax=left).patches
    assert [bar.get_width() for bar in bars] == list(model.weights_[model.weights_ > 0])
    unused, used, average = (line.get_ydata() for line in plots.cv_loss(model, ax=right).lines)
    assert sorted([*unused, *used]) == sorted(model.candidate_cv_loss_)
    assert average[0] == model.cv_loss_


@pytest.mark.parametrize("p", [1, 2])
def test_a_true_quantile_or_expectile_is_calibrated(ax, p):
    noise = np.random.default_rng(0).exponential(size=40)
    centre = np.repeat([0.0, 100.0], 40)
    shift = np.quantile(noise, 0.8) if p == 1 else expectile(noise, 0.8)
    plots.calibration(centre + np.tile(noise, 2), centre + shift, tau=0.8, p=p, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), [0.8, 0.8])


def test_rows_without_a_prediction_are_not_drawn(ax):
    plots.predictions([1, 2, 3], [np.nan, 5, 7], ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[2, 5], [3, 7]]
    with pytest.raises(ValueError, match="tau has 2 levels"):
        plots.predictions([1, 2], [1, 2], tau=[0.1, 0.9], ax=ax)
