"""The parts of benchmark.py, and the other benchmarks."""
