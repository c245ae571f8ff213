"""Pictures and the report, painted by Pillow or, for PDF and SVG, by matplotlib."""
