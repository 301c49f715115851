"""Speed and memory, beside general solvers and at scale. Run `python -m benchmarks.speed`."""
