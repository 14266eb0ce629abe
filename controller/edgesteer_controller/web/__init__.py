"""The controller's HTTP server: the dashboard, the metrics and the API."""
