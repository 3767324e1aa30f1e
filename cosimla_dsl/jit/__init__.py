"""The way from Python functions to machine code. It knows nothing of models.

- Kernels are written with `native`, which describes their dialect, and with `intrinsics`.
- Every run loads cached object code: `fingerprint` gives its key, and `machine` links it into the process.
- Only when the cache misses, `toolchain` compiles the kernel. It gets LLVM code from `shortcut`, which needs no Numba,
  or else from Numba by way of `lowering`, `numba_types`, `llvm_code` and `vector_code`. Both routes share `convention`,
  `scalar_code` and `pointers`.
"""
