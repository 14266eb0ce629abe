"""The operator's side of the controller's API."""
