"""The agent's decisions: readings, plans and the time go in; routings and reports come out. No I/O."""
