"""The parts of the performance benchmark."""
