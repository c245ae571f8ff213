"""Keeping files safe: atomic writing, the cache and downloads."""
