"""The compile cache and the compiler may fail; a fit may not."""

import errno
import gc
import os
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import caching
from torch.testing import assert_close

import jcvma_torch as jt
from jcvma_torch import _solvers
from jcvma_torch._solvers.compiled import engine
from jcvma_torch._solvers.compiled.runtime import jit, records

from ..helpers import simulated


class Box(NamedTuple):
    value: float
    out: np.ndarray


def unpack(box):
    box.out[0] = box.value


@pytest.fixture
def new_entry(tmp_path, monkeypatch):
    """Makes the small kernel again, as a new process would, with its cache in an empty folder."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: jit.entry(type(unpack)(unpack.__code__, globals()))


def run(kernel, value):
    out = np.zeros(1)
    kernel(records.by_reference(Box(value, out)))
    return out[0]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_cache_file_is_a_miss_and_is_replaced(new_entry, tmp_path, suffix, kept):
    run(new_entry(), 0.5)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert run(new_entry(), 0.5) == 0.5
    assert run(later := new_entry(), 0.5) == 0.5 and later.stats.cache_hits


def test_a_full_disk_costs_only_the_cache(new_entry, monkeypatch, caplog):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert run(new_entry(), 0.5) == 0.5
    assert "No space left" in caplog.text and "NUMBA_CACHE_DIR" in caplog.text


def test_a_field_may_change_its_type(new_entry):
    for kernel in (new_entry(), new_entry()):
        assert [run(kernel, value) for value in (0.5, 2)] == [0.5, 2]


class Table(NamedTuple):
    values: np.ndarray
    strided: records.StridedFloats
    counts: np.ndarray
    out: np.ndarray


def mix(table):
    """Every step that the package's compiler takes its own way."""
    for i in range(-2, 3):
        table.out[i] = table.values[i, -1] * table.strided[1, i] + max(table.counts[i], 0.5, i) ** 2
        table.counts[i] += min(i, 1) // 2
    for step in (-3, -1, 1, 2):
        for i in range(table.counts[2], 4 * step, step):
            table.strided[0, 0] = 2 * table.strided[0, 0] + i
    table.values[0, 0], table.values[-1, 1] = 3, min(table.values[1, 1], np.nan)


def test_the_compilers_shortcuts_give_pythons_own_results(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def table():
        values = np.arange(15.0).reshape(5, 3)
        return Table(values, (values + 7).T, np.array([3, -1, 0, 2, -4]), np.zeros(5))

    compiled, plain = table(), table()
    jit.entry(type(mix)(mix.__code__, globals()))(records.by_reference(compiled))
    mix(plain)
    np.testing.assert_equal(compiled, plain)
    assert gc.isenabled()


def test_the_cache_is_named_for_the_cpu():
    program = "from jcvma_torch._solvers.compiled.runtime import jit; print(jit._DIGEST)"
    generic = os.environ | {"NUMBA_CPU_NAME": "generic"}
    other = subprocess.run([sys.executable, "-c", program], env=generic, capture_output=True, check=True)
    assert len(other.stdout.strip()) == len(jit._DIGEST) and other.stdout.strip().decode() != jit._DIGEST


@pytest.fixture(params=["switched off", "missing", "failing"])
def no_compiler(request, monkeypatch):
    def fail(*args):
        raise numba.TypingError("this version of Numba differs")

    if request.param == "failing":
        for name in ("fit_items", "quantile_weights"):
            monkeypatch.setattr(engine, name, fail)
    else:
        for name in [name for name in sys.modules if name.startswith("jcvma_torch._solvers.compiled")]:
            monkeypatch.delitem(sys.modules, name)
        monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
        if request.param == "missing":
            monkeypatch.setitem(sys.modules, "numba", None)
    _solvers.engine_named.cache_clear()
    yield request.param
    _solvers.engine_named.cache_clear()


@pytest.mark.parametrize("solve", [lambda *a, **k: jt.jcvma(*a, **k).weights, jt.simplex_weights])
def test_without_a_compiler_auto_says_so_once_and_uses_the_tensor_engine(no_compiler, caplog, solve):
    X, y = simulated(30, 2)
    for _ in range(2):
        assert_close(solve(X, y), solve(X, y, engine="tensor"), rtol=0, atol=0)
    assert caplog.text.count("tensor engine is used") == 1
    if no_compiler != "missing":
        with pytest.raises(RuntimeError, match=r'cannot be compiled.*engine="tensor"'):
            solve(X, y, engine="compiled")


def test_a_later_numba_goes_without_the_shortcuts_through_its_internals():
    later = "numba.version_info = numba.version_info._replace(full=(0, 68, 99))"
    check = "assert 'pipeline_class' not in jit._OPTIONS and not jit._KNOWN_VERSION"
    program = f"import numba; {later}; from jcvma_torch._solvers.compiled.runtime import jit; {check}"
    subprocess.run([sys.executable, "-c", program], check=True)
