"""`python -m edgesteer_common` is `edgesteer`, for child processes that must use this interpreter."""

from edgesteer_common.cli.entry import main

main(prog_name="edgesteer")
