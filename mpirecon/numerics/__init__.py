"""Linear operators with their adjoints, solvers and denoisers."""
