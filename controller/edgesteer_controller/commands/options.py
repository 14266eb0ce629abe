"""What several commands take."""

import click

from edgesteer_common.solvers import SOLVERS

SOLVER_CHOICE = click.Choice(SOLVERS, case_sensitive=False)
