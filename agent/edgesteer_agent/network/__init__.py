"""The agent's own requests: round trips to peers, probes of the service, and name look-ups."""
