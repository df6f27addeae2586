"""The inner loops: Numba's here, and Triton's in `gpu`. Each has a plain torch twin, which serves any other device
and is its test oracle.
"""
