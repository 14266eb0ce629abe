"""From one slot's picture of the fleet to shares and guards."""
