"""How kernels are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from ...problem import CompileError

Function = TypeVar("Function", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise CompileError("NUMBA_DISABLE_JIT is set")

# Kernels allocate nothing, so they run without reference counts, which would cost as much as a pivot.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INTERNAL: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}


# These shortcuts take Numba's internals, so other versions, and a run that checks bounds, go without them.
_LAST_TESTED = (0, 68, 1)
_KNOWN_VERSION = numba.version_info.full <= _LAST_TESTED
if _KNOWN_VERSION and numba.version_info.short == _LAST_TESTED[:2] and not numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
    from .compilers import EntryCompiler, KernelCompiler

    _OPTIONS["pipeline_class"], _INTERNAL["pipeline_class"] = EntryCompiler, KernelCompiler

# Numba notices a change only in the file of a cached function, not in the files of its callees.
_ENGINE = Path(__file__).parents[1]
_CORE = [_ENGINE / f"../../_core/{name}.py" for name in ("batching", "memory", "smooth_loss", "whitening")]
_SOURCES = [*sorted(_ENGINE.rglob("*.py")), _ENGINE / "../problem.py", *_CORE]
# Its index tells CPUs apart, but two that write at once can choose one file, so each gets its own name.
_TARGET = repr((numba.__version__, cpu_target.target_context.codegen().magic_tuple())).encode()
_DIGEST = hashlib.sha256(b"".join([_TARGET, *(path.read_bytes() for path in _SOURCES)])).hexdigest()[:12]
_LOG = logging.getLogger("jcvma_torch")


class _ForgivingCache(caching.FunctionCache):
    """A file that cannot be read is a miss, and one that cannot be written costs only a later compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if not _KNOWN_VERSION:
                return super().load_overload(sig, target_context)
            # Numba's own method first imports all that it can compile, which takes half a second.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()  # saving reads the index too
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            _LOG.warning(
                "jcvma_torch: could not keep a compiled solver in %s (%s), so the next run compiles again; "
                "NUMBA_CACHE_DIR chooses another folder.",
                self.cache_path,
                error,
            )


def _compile_once(dispatcher: Any) -> Any:
    """Stop Numba from compiling the function again for each literal argument that it is called with."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kwargs: template(
        tuple(map(numba.types.unliteral, args)), kwargs
    )
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, _compile_once(numba.njit(forceinline=False, **_INTERNAL)(function)))


def inlined(function: Function) -> Function:
    """Compile a kernel into each of its callers: for steps too short to pay for a call."""
    return cast(Function, _compile_once(numba.njit(forceinline=True, **_INTERNAL)(function)))


def expanded(function: Function) -> Function:
    """Paste a function's source into its callers: without reference counts, no kernel can return a view."""
    return cast(Function, numba.njit(inline="always", **_INTERNAL)(function))


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and keep it on disk if any cache folder is writable."""
    function.__qualname__ += f"_{_DIGEST}"
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = _ForgivingCache(function)
    except RuntimeError:
        _Announcer.outlook = "no cache folder is writable, so set NUMBA_CACHE_DIR to keep the result"
    return cast(Function, compiled)


class _Announcer(event.Listener):
    """Says, once, that the pause is the compiler. Numba sends this event only when its cache misses."""

    outlook = "later runs load them from a cache"
    announced = False

    def on_start(self, compiling: Any) -> None:
        if not self.announced and compiling.data["dispatcher"].py_func.__qualname__.endswith(_DIGEST):
            self.announced = True
            _LOG.warning(
                "jcvma_torch: compiling the CPU solvers, which takes up to half a minute; %s.", self.outlook
            )

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
