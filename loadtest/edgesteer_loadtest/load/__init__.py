"""Load from Locust. Only `locustfile` imports it, in a process of its own, since importing it patches Python."""
