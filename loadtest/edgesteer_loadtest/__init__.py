"""The demo plant, Locust load and latency experiments."""
