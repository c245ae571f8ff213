"""Pictures and the report, drawn with Pillow or, where speed matters less, with matplotlib."""
