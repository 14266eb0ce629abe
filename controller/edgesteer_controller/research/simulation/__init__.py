"""Replay a scenario slot by slot under a policy, with the solvers and budget code of the live controller."""
