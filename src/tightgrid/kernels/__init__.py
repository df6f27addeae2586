"""The inner loops.

Each is an `Operation` of `dispatch`, which names a reference in plain torch, a CPU kernel in Numba, and a GPU kernel in
Triton from `gpu`. The reference runs wherever no kernel applies, and the tests compare each kernel with it.
"""
