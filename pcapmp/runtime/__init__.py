"""What every stage runs on: compiled loops, and arrays that may be larger than memory. It knows nothing of packets.

**Kernels.** A loop over millions of packets is too slow in Python. `compiled.kernel` hands such a function to numba,
which compiles it to machine code on its first call. A *kernel* runs without the GIL, so threads can read both captures
and match them at once. It checks no array bounds and makes no arrays: its caller gives it working space. A
*subroutine* is a function that only kernels call, and `words` and `intrinsics` are single instructions for them.

Compiling takes about a second for each kernel, and merely importing numba takes longer than analysing a small capture.
So the machine code is kept on disk, in a form that runs without numba:

    compiled         the decorators. A kernel's first call looks in the cache, and compiles only if it finds nothing
    kernel_cache     the files. An edit to a widely imported module makes many kernels compile again
    machine_code     loads a file with LLVM, and passes the arguments, once it has checked how NumPy lays them out
    compiler         makes such a file, once a trial has shown that numba works as expected
    instructions     tells numba the instructions for `words` and `intrinsics`
    second_compiler  shortens a first run, by compiling in two processes

If either check fails, kernels run as ordinary numba functions, which only start more slowly.

**Arrays.** Every array that grows with the trace comes from `workspace.Workspace.array`. Up to a budget these are
ordinary NumPy arrays. Past it they *spill*: they become temporary files that are mapped into memory, which the system
pages in and out. The code that uses an array cannot tell the difference. A workspace also carries the number of threads
to use and the function that reports progress, so that a stage needs one argument for all three.

`threads` does a few pieces of work at once. `lookup` gives the tables that grow with the flows, which never spill.
`memory` words the error for a machine that runs out all the same.
"""
