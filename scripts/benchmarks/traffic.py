"""Count what the tensor engine asks of a device on workload W: `python scripts/benchmarks/traffic.py`.

The counts need no GPU. The engine runs on the CPU, with the chunks that a device of the given size would get.
"""

import argparse
import resource
from collections import Counter
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from workloads import dgp1, report

from jcvma_torch._core import batching

# The host waits for the device in these, since it needs a value, or a shape that depends on values.
SYNCHRONISING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_unique2",
    "equal",
    "_linalg_check_errors",
}
INDEXING = {"index", "index_put", "index_put_"}
PRODUCTS = {"mm", "bmm", "mv", "addmm", "baddbmm", "baddbmm_"}
FACTORISATIONS = {
    "linalg_cholesky_ex",
    "linalg_inv_ex",
    "linalg_qr",
    "linalg_solve_triangular",
    "_linalg_solve_ex",
}
# These only describe memory or set it aside, and launch nothing.
NO_KERNEL = {"_unsafe_view", "empty", "empty_like", "new_empty", "empty_strided"}

# The assumptions of the estimate: a data-centre GPU's memory, and the usual costs of a launch and of a wait.
BYTES_A_SECOND, LAUNCH_SECONDS, WAIT_SECONDS = 1.5e12, 6e-6, 20e-6


def stored_bytes(tensor: Tensor) -> int:
    """An axis that is only broadcast is read once."""
    sizes = [size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride != 0]
    return torch.Size(sizes).numel() * tensor.element_size()


def arithmetic(name: str, inputs: list[Tensor], outputs: list[Tensor]) -> int:
    """Roughly how many floating-point operations one call makes."""
    if name in PRODUCTS:
        return 2 * outputs[0].numel() * inputs[-2].shape[-1]
    largest = max(each.numel() for each in inputs + outputs)
    if name in FACTORISATIONS:
        return largest * min(inputs[-1].shape[-2:])
    return largest


class Traffic(TorchDispatchMode):
    """Every operand and result counts in full, even if the operation gathers only a few of its entries."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        inputs, outputs = (
            [each for each in tree_leaves(tree) if isinstance(each, Tensor)]
            for tree in ((args, kwargs), result)
        )
        if function.is_view or name in NO_KERNEL or not inputs + outputs:
            return result
        by_mask = name in INDEXING and any(each.dtype == torch.bool for each in inputs[1:])
        self.counts["operations"] += 1
        self.counts["synchronisations"] += name in SYNCHRONISING or by_mask
        self.counts["bytes"] += sum(map(stored_bytes, inputs + outputs))
        floats = {each.dtype for each in inputs + outputs if each.is_floating_point()}
        if floats:
            self.counts["float64" if torch.float64 in floats else "float32"] += arithmetic(
                name, inputs, outputs
            )
        return result


def count(samples: int, gigabytes: float, **options: Any) -> dict[str, float]:
    """The counts for each sample."""
    work = dgp1(samples)
    work.first(1).fit(engine="tensor", **options)  # builds the weights layer, which later calls reuse
    with mock.patch.object(batching, "free_bytes", return_value=int(gigabytes * 2**30)), Traffic() as traffic:
        fit = work.fit(engine="tensor", **options)
    torch.testing.assert_close(fit.cv_loss, work.fit(engine="compiled", **options).cv_loss, rtol=1e-8, atol=0)
    return {name: total / samples for name, total in traffic.counts.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--gigabytes", type=float, default=8, help="the device's free memory")
    parser.add_argument("--tau", type=float, default=0.5)
    chosen = parser.parse_args()
    for smoothing in (0, "auto"):
        each = count(chosen.samples, chosen.gigabytes, tau=chosen.tau, smoothing=smoothing)
        flops = each["float64"] + each["float32"]
        moving = each["bytes"] / BYTES_A_SECOND
        calling = each["operations"] * LAUNCH_SECONDS + each["synchronisations"] * WAIT_SECONDS
        print(f"For each sample of W, with smoothing={smoothing}")
        report("operands", f"{each['bytes'] / 1e6:.1f} MB")
        report("operations dispatched", f"{each['operations']:.1f}")
        report("host synchronisations", f"{each['synchronisations']:.2f}")
        report(
            "arithmetic", f"{flops / 1e6:.1f} million operations, {each['float64'] / flops:.0%} in float64"
        )
        report(
            "an ESTIMATE for a GPU, not a measurement",
            f"{1e3 * max(moving, calling):.3f} to {1e3 * (moving + calling):.3f} ms",
        )
    report(
        "the most memory that the process held",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB",
    )
