"""LLVM itself, through llvmlite 0.43 or newer. It is loaded when the first kernel is compiled."""

import contextlib
import functools
from typing import Any

from rhpg_jax._kernel.ir.code import Obstacle


@functools.cache
def binding() -> Any:
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise Obstacle(f"llvmlite did not load ({error})") from error
    with contextlib.suppress(RuntimeError):  # newer versions do it themselves, and refuse
        llvm.initialize()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


def machine_for(triple: str, processor: str, features: str = "", **options: Any) -> Any:
    return (
        binding().Target.from_triple(triple).create_target_machine(cpu=processor, features=features, opt=2, **options)
    )


def optimized(text: str, machine: Any) -> Any:
    """The module. It is already unrolled and vectorised, so the quick passes do as well as all."""
    llvm = binding()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    if hasattr(llvm, "create_module_pass_manager"):
        builder, passes = llvm.create_pass_manager_builder(), llvm.create_module_pass_manager()
        builder.opt_level, builder.disable_unroll_loops = 1, True
        machine.add_analysis_passes(passes)
        builder.populate(passes)
        passes.run(module)
    else:
        tuning = llvm.create_pipeline_tuning_options(speed_level=1)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
    return module
