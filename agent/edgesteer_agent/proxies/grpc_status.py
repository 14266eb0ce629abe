"""What a gRPC call's status would be in HTTP, so that both are judged alike. gRPC itself sends every one as a 200."""

_BY_CODE = (200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401)

SERVER_FAULTS = tuple(code for code, status in enumerate(_BY_CODE) if status >= 500)


def http_status(code: int) -> int:
    """A code that gRPC does not define counts as UNKNOWN, as it does for clients."""
    return _BY_CODE[code] if 0 <= code < len(_BY_CODE) else 500
