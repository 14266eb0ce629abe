"""The error that reaches a user as one message, with no traceback."""


class UserError(ValueError):
    """Bad input or a broken environment. The message names the cause and the fix."""
