"""How much tracer is where, and when."""
