"""Finding the faults in a scan's samples before they are averaged. See docs/screening.md."""
