"""What all proxies that the agent runs itself have in common."""
