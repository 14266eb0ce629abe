"""The live controller: a pure core (`core`) inside a thin daemon (`daemon`)."""
