"""What the agent keeps on disk, and when it writes it."""
