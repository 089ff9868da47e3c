"""The problems that the tests and the benchmarks share, and their judges. Nothing here reaches into the package."""
