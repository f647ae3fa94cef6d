"""The settings of torch under which the models are fitted and run, whatever the caller's are."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._core import process
from .._core.inputs import is_traced


class _FullPrecision:
    """Multiplies float32 matrices with all their digits, where the caller has let torch round them.

    Kernel fits cancel, and go wrong in TensorFloat-32. The setting belongs to the whole process, so the
    first thread to enter changes it, and the last to leave puts it back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entered = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._entered:
                self._set()
            self._entered += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entered -= 1
            if not self._entered:
                self._undo.close()

    def _set(self) -> None:
        """From torch 2.9 each backend has a setting of its own, which the general one overwrites."""
        backends: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
        backends = [backend for backend in backends if hasattr(backend, "fp32_precision")]
        try:
            general = torch.get_float32_matmul_precision()
        except RuntimeError:  # the caller has used the backends' own settings
            general = None
        if general == "highest":
            return
        for backend in backends:
            self._undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            backend.fp32_precision = "ieee"
        if general is not None:
            self._undo.callback(torch.set_float32_matmul_precision, general)
            torch.set_float32_matmul_precision("highest")


_FULL_PRECISION = _FullPrecision()


@contextmanager
def plain_torch(device: torch.device | str = "cpu") -> Iterator[None]:
    """Make new tensors on `device`, and keep out a caller's lower precision, inference mode and autograd."""
    device = torch.device(device)
    with ExitStack() as stack:
        if torch.get_default_device() != device:  # setting a device slows every operation a little
            stack.enter_context(device)
        for each in (torch.device("cpu"), device):
            stack.enter_context(without_autocast(each))
        for context in (torch.inference_mode(False), torch.no_grad(), safe_threads(), _FULL_PRECISION):
            stack.enter_context(context)
        yield


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


def without_needless_autograd(features: Tensor) -> AbstractContextManager[object]:
    """A forecast is many small steps, which inference mode makes a fifth quicker."""
    if is_traced() or torch.jit.is_tracing() or (features.requires_grad and torch.is_grad_enabled()):
        return nullcontext()
    has_tangent = forward_ad.unpack_dual(features).tangent is not None
    return nullcontext() if has_tangent else torch.inference_mode()


def safe_threads() -> AbstractContextManager[object]:
    """In a forked child, use one thread: OpenMP would wait for ever for the threads that the parent had."""
    if torch.compiler.is_compiling() or not process.was_forked() or torch.get_num_threads() == 1:
        return nullcontext()  # torch 2.6 cannot trace a generator
    return _one_thread()


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
