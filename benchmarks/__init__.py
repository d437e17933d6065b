"""Benchmarks. Run each as `python -m benchmarks.NAME`; docs/explanations/performance.md holds the results."""
