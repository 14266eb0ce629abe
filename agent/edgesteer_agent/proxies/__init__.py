"""Proxy drivers, behind the one interface in `driver`."""
