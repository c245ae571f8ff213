"""Amounts, positions and time curves of tracer in regions of an image."""
