"""Tables and pages. An agent never loads these."""
