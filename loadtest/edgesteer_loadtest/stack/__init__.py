"""The Compose stack: its files, and the service that its factories run."""
