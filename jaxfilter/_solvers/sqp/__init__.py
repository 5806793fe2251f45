"""The parts of `FilterSQP`."""
