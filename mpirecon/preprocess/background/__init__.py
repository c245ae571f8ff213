"""What the empty scanner records: its level, its drift and the feed-through of the drive."""
