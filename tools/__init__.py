"""Training, benchmarks and figures. Run each as python -m tools.NAME from a checkout."""
