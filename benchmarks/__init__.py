"""The benchmark: `python -m benchmarks`. docs/benchmark.md has its figures."""
