"""The measurements of docs/benchmark.md."""

import os

# Before NumPy is imported. Its BLAS threads fight torch's for the cores, which slows tn.cross up to tenfold.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
