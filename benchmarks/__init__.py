"""Measurements of quality, speed and memory. Run them from the project root, as `python -m benchmarks.NAME`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
