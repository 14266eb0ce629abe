"""What a run measured, as figures, tables and files."""
