"""From measured forwards to spend."""
