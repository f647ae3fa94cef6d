"""`EnsembleHead` among other tools: averaging, several processes, lower precision, devices, ONNX."""

import copy
import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.autograd import forward_ad
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import jcvma_torch as jt
from jcvma_torch._models.ensemble import sharing
from jcvma_torch._models.ensemble.families import FAMILIES, boosted, forest

from ..compatibility import objects3
from .test_head import LEVELS, embedded
from .test_head_rows import drawn
from .test_head_targets import several

pytestmark = pytest.mark.filterwarnings("ignore::jcvma_torch.TableWarning")
X, Y = several(200, 48)


def with_even_weights(y):
    """A head of every family, in whose forecast every candidate counts."""
    head = jt.EnsembleHead(LEVELS, members=list(FAMILIES), folds=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sharing, "LEAST_PROMISE", 2)
        patch.setattr(forest, "MAX_DEPTH", 4)  # an export takes time for each level of the trees
        patch.setattr(boosted, "FEWEST_LEAVES", 3)
        fit = head.fit(X, y)
    head.recalibrate(X[:50], y[:50])
    (ensemble,) = head.models.ensembles
    ensemble.weights.fill_(1 / ensemble.weights.shape[-1])
    assert set(fit.families) == set(FAMILIES)
    return head.eval()


@pytest.fixture(scope="module")
def head():
    return with_even_weights(Y[:, 1].round())


@pytest.fixture(scope="module")
def released_states():
    file = Path(objects3.__file__).with_name("version3") / "objects.pickle.gz"
    stored = pickle.loads(gzip.decompress(file.read_bytes()))
    return {name: stored[f"{name}_state"] for name in objects3.HEADS}


def test_averaging_a_model_leaves_its_head_alone(head):
    network = nn.Sequential(nn.Linear(1, 1), head)
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    for _ in range(10):
        average.update_parameters(network)
    assert torch.equal(average.module[1](X), head(X))


def test_it_works_under_distributed_data_parallel(head, tmp_path):
    torch.distributed.init_process_group("gloo", f"file://{tmp_path / 'store'}", rank=0, world_size=1)
    try:
        network = nn.Sequential(nn.Linear(48, 48), head)
        assert torch.equal(nn.parallel.DistributedDataParallel(network)(X), network(X))
    finally:
        torch.distributed.destroy_process_group()


class RoundedProducts(TorchDispatchMode):
    """Rounds the operands of float32 products to 10 bits, as TensorFloat-32 does where torch allows it."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if (
            operation.__name__.startswith(("mm", "bmm", "addmm"))
            and torch.backends.cuda.matmul.fp32_precision == "tf32"
        ):
            args = [
                (each.view(torch.int32) & ~0x1FFF).view(each.dtype)
                if getattr(each, "dtype", None) == torch.float32
                else each
                for each in args
            ]
        return operation(*args, **kwargs or {})


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize("by_backend", [False, True])
def test_a_fit_uses_full_precision_and_restores_the_setting(by_backend):
    plain, rounded = (jt.EnsembleHead(LEVELS, members="block") for _ in range(2))
    plain.fit(X, Y[:, 0])
    try:
        if by_backend:
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        else:
            torch.set_float32_matmul_precision("high")
        with RoundedProducts():
            assert not torch.equal(X @ X.T, (X.double() @ X.double().T).float())
            rounded.fit(X, Y[:, 0])
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
        assert by_backend or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(rounded(X), plain(X))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_cast_of_the_whole_state_changes_nothing(head, dtype):
    stored, fresh = copy.deepcopy(head), jt.EnsembleHead(LEVELS)
    fresh.load_state_dict({key: value.to(dtype) for key, value in stored.state_dict().items()})
    assert torch.equal(fresh(X), stored(X))


@pytest.mark.parametrize("name", objects3.HEADS)
def test_a_released_state_in_float32_loads(released_states, name):
    exact, cast = (jt.EnsembleHead(**objects3.HEADS[name]) for _ in range(2))
    state = released_states[name]
    exact.load_state_dict(state)
    cast.load_state_dict(
        {key: each.float() if each.is_floating_point() else each for key, each in state.items()}
    )
    assert_close(cast(objects3.FEATURES[80:]), exact(objects3.FEATURES[80:]), atol=1e-4, rtol=0)


def test_a_head_that_was_in_float32_on_another_device_comes_back(head):
    narrow = copy.deepcopy(head)
    expected = narrow(X)
    for part in narrow.models.ensembles[0].modules():
        part._buffers.update({k: v.float() for k, v in part._buffers.items() if v.is_floating_point()})
    assert_close(narrow.to("cpu")(X), expected, atol=1e-2, rtol=0)


@drawn(20)
@given(st.floats(0, 0.999), st.booleans(), st.integers(0, 1))
def test_a_damaged_state_is_refused_and_changes_nothing(head, place, cut, entry):
    state = head.state_dict()
    key = list(state)[entry]
    place = int(place * len(state[key]))
    state[key] = state[key][:place] if cut else state[key].index_fill(0, torch.tensor(place), 0xFF)
    before = head(X[:3])
    if not torch.equal(state[key], head.state_dict()[key]):
        with pytest.raises(RuntimeError, match="damaged"):
            head.load_state_dict(state)
    assert torch.equal(head(X[:3]), before)


@pytest.mark.parametrize("name", ["head", "tree_head"])
def test_a_released_state_with_any_tensor_cut_short_is_refused(released_states, name):
    state = released_states[name]
    for key in [key for key, tensor in state.items() if tensor.numel()]:
        with pytest.raises(RuntimeError, match="damaged"):
            jt.EnsembleHead(**objects3.HEADS[name]).load_state_dict(state | {key: state[key][..., :-1]})


def test_other_levels_need_no_function_that_apples_device_lacks(head, monkeypatch):
    levels = torch.linspace(0.1, 0.9, len(X))
    expected = head(X, tau=0.3), head(X, row_tau=levels)
    monkeypatch.setattr("jcvma_torch._models.portable.NO_FLOAT64", ("cpu",))
    monkeypatch.delattr(torch.special, "ndtri")
    assert_close((head(X, tau=0.3), head(X, row_tau=levels)), expected)


class NoDoubles(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        found = operation(*args, **kwargs or {})
        assert not (getattr(found, "is_meta", False) and found.dtype == torch.float64), operation
        return found


def test_numpys_doubles_reach_apples_device_as_float32(head, monkeypatch):
    from jcvma_torch._api.rows import flatten_rows

    for module in ("_api.head", "_api.rows", "_models.part"):
        monkeypatch.setattr(f"jcvma_torch.{module}.NO_FLOAT64", ("meta",))
    there, moved = X.to("meta"), copy.deepcopy(head).to("meta")
    with NoDoubles():
        assert moved(X.double().numpy()).is_meta
        assert flatten_rows(there, np.ones(len(X)), None)[1].is_meta
        assert jt.FlexibleLoss()._per_entry(np.ones(len(X)), there[:, 0], "sample_weight").is_meta


def test_forecasts_are_ordinary_tensors_and_have_tangents(head):
    scale = torch.ones((), requires_grad=True)
    (scale * head(X.double())).sum().backward()
    rows, direction = X[:2].double(), torch.ones(2, 48, dtype=torch.float64)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(head(forward_ad.make_dual(rows, direction))).tangent
    assert_close(tangent, torch.autograd.functional.jvp(head, rows, direction)[1])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("targets", [1, 4])
def test_onnxruntime_agrees_for_every_family(head, targets, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    head = head if targets == 1 else with_even_weights(Y)
    file = tmp_path / "head.onnx"
    torch.onnx.export(head, (X[:5],), file, dynamic_shapes=({0: "rows"},), dynamo=True)
    session = onnxruntime.InferenceSession(file)
    for rows in (1, 300):
        new = 1.5 * embedded(rows, 48, seed=3)[0]
        new[5:6, 2] = torch.nan
        (found,) = session.run(None, {"features": new.numpy()})
        assert_close(torch.from_numpy(found), head(new), rtol=0, atol=1e-4 * Y.std(0).min(), equal_nan=True)
