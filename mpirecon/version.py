"""The release. Caches and finished batches depend on it, so raise it when results change."""

VERSION = "0.2.0"
