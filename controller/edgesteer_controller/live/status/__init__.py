"""What operators are shown, and why the plan changed."""
