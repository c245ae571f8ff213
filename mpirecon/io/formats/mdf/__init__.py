"""Reading MDF scans and calibrations."""
