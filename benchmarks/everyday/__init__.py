"""Sessions on plants as they are found, scored on the true plant. Run `python -m benchmarks.everyday`."""
