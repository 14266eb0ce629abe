"""What the fleet did, kept in `history.db` for the charts and for `edgesteer export`."""
