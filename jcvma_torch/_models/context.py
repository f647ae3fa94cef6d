"""The settings of torch under which the models are fitted, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from .._core import process


@contextmanager
def plain_torch(device_type: str = "cpu") -> Iterator[None]:
    """Keep out a caller's default device, autocast, inference mode and autograd."""
    with ExitStack() as stack:
        if torch.get_default_device().type != "cpu":  # setting a device slows every operation a little
            stack.enter_context(torch.device("cpu"))
        for each in {"cpu", device_type}:
            stack.enter_context(torch.autocast(each, enabled=False))
        for context in (torch.inference_mode(False), torch.no_grad(), safe_threads()):
            stack.enter_context(context)
        yield


@contextmanager
def safe_threads() -> Iterator[None]:
    """In a forked child, use one thread: OpenMP would wait for ever for the threads that the parent had."""
    threads = torch.get_num_threads() if process.was_forked() else 1
    if threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
