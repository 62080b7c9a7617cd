"""A tracing compiler: it runs Python on values that record their arithmetic as LLVM instructions.

It knows no PDE. Code to be compiled is written with NumPy's functions and with `flow`.
"""
