"""Envoy, configured and run by the agent."""
