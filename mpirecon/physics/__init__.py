"""Particles, fields, relaxation and phantoms: arrays in, arrays out."""
