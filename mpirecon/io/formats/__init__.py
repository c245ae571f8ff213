"""The layouts of the files that are read and written."""
