"""HAProxy, configured and run by the agent."""
