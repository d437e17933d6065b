"""Compile a JAX loop to one function, for a CPU or an NVIDIA GPU. It knows arrays and loops, and nothing of control.

From the bottom up:

    tuning        holds the limits and choices
    ir/           writes LLVM's intermediate representation
    operations/   says what each JAX primitive does in it
    translate     walks a traced function with those rules
    drivers       wraps the result in a loop over runs
    primitive     makes that part of a JAX program
    backends/     compiles it for a CPU or a GPU, and checks it against plain XLA
    choice        decides between the kernel and plain XLA
    loops         offers it to the solver
"""
