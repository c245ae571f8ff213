"""The one statistical model of scanner, receive chain and tracer, and its fit to scans."""
