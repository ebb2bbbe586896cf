"""Policy records, a row a life."""

from mortgp.readers.policies.reader import Records, pointing_to_read_book, read_book, read_policies

__all__ = ["Records", "pointing_to_read_book", "read_book", "read_policies"]
