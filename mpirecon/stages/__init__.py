"""The stages of a reconstruction: typed data in, typed data out, no files."""
