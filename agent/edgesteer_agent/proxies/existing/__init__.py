"""An HAProxy that the operator configures and runs."""
