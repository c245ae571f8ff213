"""From a measured calibration to the rows of a system matrix that suit a scan."""
