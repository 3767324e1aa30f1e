"""The hand-written kernels that simulate and enumerate any model.

They read the tables that `codegen` lays out, and call its generated kernels by address. Start with `lanes`, which
describes a path's memory, and `rules`. `jit.native` describes the dialect.
"""
