"""Compile: run Python on values that record what is done to them, and get vector machine code.

It knows no PDE. Code to be compiled is written with NumPy's functions and with `flow`.
"""
