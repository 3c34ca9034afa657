"""Speed, memory and accuracy, measured side by side: python -m tests.benchmarks."""
