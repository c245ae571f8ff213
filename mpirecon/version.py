"""The release. It is part of every cache key and batch fingerprint: raise it when results change."""

VERSION = "0.1.0"
