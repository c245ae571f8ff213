"""The receive chain and the tracer, from a scan or from a point sample."""
