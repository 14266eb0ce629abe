"""From the files that users write to checked settings."""
