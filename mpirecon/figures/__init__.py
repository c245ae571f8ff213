"""Pictures and the report. Importing anything here imports matplotlib, which is slow."""
