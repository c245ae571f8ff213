"""Scanner and tracer, from the scans of a small sample."""
