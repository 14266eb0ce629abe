"""Two sites on one machine, in front of a service of the user's own."""
