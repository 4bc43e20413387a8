"""Speed and memory, beside other evidence estimators: `python -m benchmarks.speed --help`."""
