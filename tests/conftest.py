import os

# Tests run side by side on few cores, and their networks are tiny.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
