"""From a signal and a model to an image."""
