"""What a method needs to know of scanner and tracer."""
