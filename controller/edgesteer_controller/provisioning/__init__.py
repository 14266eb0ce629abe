"""The folders that `edgesteer init` writes for a real fleet."""
