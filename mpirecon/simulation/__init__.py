"""Phantoms, and a scanner that measures them."""
