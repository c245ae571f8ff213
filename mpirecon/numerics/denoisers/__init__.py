"""Functions from noisy images and their noise levels to clean images."""
