"""Checks DEREVERB_JOBS_URL at the start."""

import contextlib

import psycopg

from dereverb.errors import OptionError

_CONNECT_SECONDS = 5


def check_login(url: str) -> None:
    """A database that is down may come back, but one that refuses us will go on refusing."""
    try:
        connection = psycopg.conninfo.make_conninfo(url, connect_timeout=_CONNECT_SECONDS)
    except psycopg.ProgrammingError:
        raise _bad_url("PostgreSQL cannot read it") from None
    for changes in {}, {"dbname": "postgres"}:  # From the second, DBOS creates a missing database.
        if psycopg.pq.PGconn.ping(connection.encode()) != psycopg.pq.Ping.OK:
            return None
        with contextlib.suppress(psycopg.OperationalError):
            return psycopg.connect(psycopg.conninfo.make_conninfo(connection, **changes)).close()
    raise _bad_url("PostgreSQL is running there, and refuses it")


def _bad_url(cause: str) -> OptionError:
    cure = "Check its user, password, database and parameters."
    return OptionError("invalid_setting", f"DEREVERB_JOBS_URL is not valid: {cause}. {cure}")
