import os

# Idle BLAS threads spin, and would take the cores from the other workers of pytest-xdist.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
