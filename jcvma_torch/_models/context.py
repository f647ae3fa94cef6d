"""The settings of torch under which the models are fitted, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch

from .._core import process


@contextmanager
def plain_torch(device: torch.device | str = "cpu") -> Iterator[None]:
    """Make new tensors on `device`, and keep out a caller's autocast, inference mode and autograd."""
    device = torch.device(device)
    with ExitStack() as stack:
        if torch.get_default_device() != device:  # setting a device slows every operation a little
            stack.enter_context(device)
        for each in (torch.device("cpu"), device):
            stack.enter_context(without_autocast(each))
        for context in (torch.inference_mode(False), torch.no_grad(), safe_threads()):
            stack.enter_context(context)
        yield


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


@contextmanager
def safe_threads() -> Iterator[None]:
    """In a forked child, use one thread: OpenMP would wait for ever for the threads that the parent had."""
    threads = torch.get_num_threads() if not torch.compiler.is_compiling() and process.was_forked() else 1
    if threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
