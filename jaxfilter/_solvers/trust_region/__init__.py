"""The parts of `TrustRegionFilter`."""
