"""Run each benchmark from the top of the checkout: `python -m benchmarks.NAME`."""

import os

# For us and our peers alike. TensorFlow reads these once, on import.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
