"""From the sites' reports to one slot's snapshot of the fleet."""
