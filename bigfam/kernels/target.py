"""The processor that kernels are compiled for: this one, unless Numba's variables name another."""

import os

import llvmlite.binding as llvm


def _host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some systems
        return ""


CPU = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
FEATURE_FLAGS = os.environ.get("NUMBA_CPU_FEATURES", "" if CPU == "generic" else _host_features())
FEATURES = frozenset(flag[1:] for flag in FEATURE_FLAGS.split(",") if flag.startswith("+"))


def machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(CPU, FEATURE_FLAGS, 3, relocation, "jitdefault", jit=True)
