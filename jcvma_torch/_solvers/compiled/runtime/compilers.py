"""Numba's compiler without the work that these kernels do not need, which is most of a first compile.

Numba optimises and assembles each function with all its callees, at every level of the call tree. Here a
kernel is only translated, and the entry that Python calls is optimised once. This takes Numba's internals.
"""

import gc
import operator
from functools import cache
from graphlib import TopologicalSorter
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core import cgutils, codegen, compiler, lowering, typed_passes, types
from numba.core.compiler_machinery import register_pass

from .lanes import entry_pointer

# The other passes serve closures, array expressions, reference counts and names that change their type.
# Kernels have none of those.
_NEEDED_PASSES = {
    *("translate_bytecode", "fixup_args", "ir_processing", "generic_rewrites", "inline_inlinables"),
    *("nopython_type_inference", "native_lowering", "nopython_backend"),
}
# Numba would compile a function of its own for `min` and `max` of each list of types.
_EXTREMES = {min: operator.lt, max: operator.gt}


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _KernelLibrary(_Library):
    """Code that is only ever linked into an entry."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalized = True


class _EntryLibrary(_Library):
    def finalize(self) -> None:
        """Link each kernel once, after all its callers, since the linker takes only what is called."""
        callees, waiting = {}, list(self._linking_libraries)
        while waiting:
            if (library := waiting.pop()) not in callees:
                callees[library] = library._linking_libraries if isinstance(library, _KernelLibrary) else []
                waiting += callees[library]
        self._linking_libraries = list(TopologicalSorter(callees).static_order())[::-1]
        super().finalize()

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_interleaving = False  # the hot loops are unrolled by hand
        options.loop_vectorization = True
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Lower(lowering.Lower):
    """The commonest steps, without Numba's search for special cases and its copy of each array's header."""

    def _pointer(self, array: Any, index: Any) -> Any:
        """The address of one number in an array, or None for any other indexing."""
        kind, index_kind = self.typeof(array.name), types.unliteral(self.typeof(index.name))
        if not isinstance(kind, types.Array) or kind.dtype not in (types.float64, types.int64):
            return None
        if index_kind != (types.int64 if kind.ndim == 1 else types.UniTuple(types.int64, kind.ndim)):
            return None
        values = self.loadvar(array.name), self.loadvar(index.name)
        return entry_pointer(self.context, self.builder, kind, *values, wraparound=True)

    def lower_expr(self, wanted: Any, expression: Any) -> Any:
        """A loop over a `range` is a counter and a comparison. Numba's takes a hundred instructions."""
        if expression.op not in ("getiter", "iternext", "pair_first", "pair_second"):
            return super().lower_expr(wanted, expression)
        builder, kind = self.builder, self.typeof(expression.value.name)
        given = self.loadvar(expression.value.name)
        if isinstance(kind, types.Pair):  # the next number, and whether there is one
            return builder.extract_value(given, 0 if expression.op == "pair_first" else 1)
        if kind not in (types.range_state64_type, types.range_iter64_type):
            return super().lower_expr(wanted, expression)
        first, stop, step = cgutils.unpack_tuple(builder, given, 3)
        if expression.op == "getiter":
            counter = cgutils.alloca_once_value(builder, first)
            fields = [counter, stop, step, counter]  # Numba's iterator has room for a second counter
        else:
            number = builder.load(first)
            builder.store(builder.add(number, step, flags=["nsw"]), first)
            below, above = (builder.icmp_signed(order, number, stop) for order in "<>")
            fields = [number, builder.select(builder.icmp_signed(">", step, step.type(0)), below, above)]
        return cgutils.make_anonymous_struct(builder, fields)

    def lower_getitem(self, wanted: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._pointer(array, index)) is None:
            return super().lower_getitem(wanted, expression, array, index, signature)
        return self.context.cast(self.builder, self.builder.load(pointer), signature.return_type, wanted)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (pointer := self._pointer(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        return self.builder.store(self._cast_var(value, self.typeof(array.name).dtype), pointer)

    def _lower_call_normal(self, called: Any, expression: Any, signature: Any) -> Any:
        if not isinstance(called, types.Function) or called.typing_key not in _EXTREMES:
            return super()._lower_call_normal(called, expression, signature)
        from numba.cpython.builtins import do_minmax  # slow to import, and only a compile needs it

        operands = list(map(self._cast_var, expression.args, signature.args))
        return do_minmax(self.context, self.builder, signature.args, operands, _EXTREMES[called.typing_key])

    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        return cgutils.alloca_once(self.builder, lltype, name=name)  # with no note for a debugger

    def lower_binop(self, wanted: Any, expression: Any, operation: Any) -> Any:
        if operation is operator.pow:  # only this has a better form for a constant operand
            return super().lower_binop(wanted, expression, operation)
        typing, signature = self.context.typing_context, self.fndesc.calltypes[expression]
        function = typing.resolve_value_type(operation)
        apply = self.context.get_function(
            function, typing.resolve_function_type(function, signature.args, {})
        )
        operands = list(map(self._cast_var, (expression.lhs, expression.rhs), signature.args))
        return self.context.cast(self.builder, apply(self.builder, operands), signature.return_type, wanted)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "jcvma_torch_lowering"
    lowering_class = _Lower


class KernelCompiler(compiler.Compiler):
    library: type[_Library] = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        self.state.library = self.library(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.name() in _NEEDED_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class EntryCompiler(KernelCompiler):
    library = _EntryLibrary

    def compile_extra(self, function: Any) -> Any:
        """Compile the entry and its kernels. Numba's lock keeps other compilations out meanwhile."""
        typing, was_collecting = self.state.typingctx, gc.isenabled()
        resolve = typing.resolve_function_type
        resolve_once = cache(lambda called, arguments: resolve(called, arguments, {}))

        def remembering(called: Any, arguments: Any, keywords: Any) -> Any:
            """Numba would look through all its signatures of `+` again at every `+`."""
            if keywords or not isinstance(called, types.Function):
                return resolve(called, arguments, keywords)
            if called.typing_key in _EXTREMES:
                common = typing.unify_types(*map(types.unliteral, arguments))
                return common(*[common] * len(arguments))
            return resolve_once(called, tuple(arguments))

        typing.resolve_function_type = remembering
        gc.disable()  # the compiler's many small objects all live to the end
        try:
            return super().compile_extra(function)
        finally:
            del typing.resolve_function_type
            if was_collecting:
                gc.enable()
