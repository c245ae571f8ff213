"""Parameters: their definitions, and reading them as people type them."""
