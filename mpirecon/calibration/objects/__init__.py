"""Scanner and tracer, from the scans of objects whose shape is not known."""
