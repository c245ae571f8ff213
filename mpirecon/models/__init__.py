"""Forward models, which map a tracer distribution to its spectrum."""
