"""How large an input may be. A panel of 2,000 names over 25 years has 13 million cells."""

from bncredit.errors import InputError

FILE_BYTES = 2_000_000_000
UNPACKED_BYTES = 2_000_000_000
CELLS = 200_000_000
COLUMNS = 100_000
ISSUERS = 20_000
DAYS = 50_000


def check_limit(where: str, size: int, limit: int, unit: str) -> None:
    """Refuse an input beyond one of the limits."""
    if size > limit:
        raise InputError(
            f"{where} is too large: {size:,} {unit}, and the limit is {limit:,}. "
            "Export fewer names, days or columns"
        )
