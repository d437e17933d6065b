"""LLVM itself, through llvmlite 0.43 or newer. It is loaded when the first kernel is compiled."""

import contextlib
import functools
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from rhpg_jax._kernel.ir.code import Obstacle

if TYPE_CHECKING:
    from llvmlite.binding import ExecutionEngine, ModuleRef, TargetMachine

_engines: list["ExecutionEngine"] = []  # they own the loaded code, which any compiled program may still call


class Processor(NamedTuple):
    """In LLVM's words."""

    triple: str
    name: str
    features: str = ""

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16


@functools.cache
def binding() -> ModuleType:
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise Obstacle(f"llvmlite did not load ({error})") from error
    with contextlib.suppress(RuntimeError):  # newer versions do it themselves, and refuse
        llvm.initialize()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


def assembly(text: str, processor: Processor) -> str:
    machine = _machine(processor, jit=False)
    return machine.emit_assembly(_optimized(text, machine))


def object_file(text: str, processor: Processor) -> bytes:
    machine = _machine(processor, jit=True)
    return machine.emit_object(_optimized(text, machine))


def load(object_file: bytes, processor: Processor, *names: str) -> list[int]:
    """Link an object file into this process for good. Returns the addresses of the functions with these names."""
    llvm, machine = binding(), _machine(processor, jit=True)
    engine = llvm.create_mcjit_compiler(_parsed("", machine), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    _engines.append(engine)
    addresses = [engine.get_function_address(name) for name in names]
    if not all(addresses):
        raise Obstacle("LLVM did not link it")
    return addresses


def _machine(processor: Processor, *, jit: bool) -> "TargetMachine":
    target = binding().Target.from_triple(processor.triple)
    return target.create_target_machine(cpu=processor.name, features=processor.features, opt=2, jit=jit)


def _parsed(text: str, machine: "TargetMachine") -> "ModuleRef":
    module = binding().parse_assembly(text, binding().create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return module


def _optimized(text: str, machine: "TargetMachine") -> "ModuleRef":
    """The module. It is already unrolled and vectorised, so the quick passes do as well as all."""
    llvm, module = binding(), _parsed(text, machine)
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
