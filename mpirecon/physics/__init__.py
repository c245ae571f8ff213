"""Particles, fields and grids: arrays in, arrays out."""
