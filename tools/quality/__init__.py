"""Image quality on the project's own simulations, for docs/quality.md."""
