"""The plants that come with edgesteer: a TOML file for each fixed one, and the makers of random ones."""
