"""The catalog's table in PostgreSQL, and the statements that read and change it.

A read is one statement, so it sees all that was committed before it began, and no part of
anything else.

Writers take turns under one advisory lock, which PostgreSQL releases only after their commit is
durable and visible. At READ COMMITTED each statement of a volatile function takes a new snapshot,
so the holder of the lock checks its expectations against every earlier commit. That holds for
absent keys too, which have no row to lock. With a single lock there can be no deadlock.

A revision is the server's time in microseconds, or the last revision plus one if that is larger.
A plain counter would be set back with the data by a failover that loses commits. It would then give
out a revision again, and a transaction that had read the lost value could commit.
"""

from collections.abc import Sequence
from itertools import accumulate

from decastore_coordinator.catalog.engine import ABSENT, Change

MAX_KEY_BYTES = 2600
"""An entry of a B-tree takes at most 2704 bytes."""

_WRITE_LOCK = int.from_bytes(b"decastor")
_SETUP_LOCK = _WRITE_LOCK + 1

SESSION_SETTINGS = {
    "application_name": "decastore",
    # Safety rests on these two, whatever the server's defaults are.
    "synchronous_commit": "on",
    "default_transaction_isolation": "read committed",
    # Every statement follows the primary key. A plan made for an empty table must do so too.
    "enable_seqscan": "off",
    "enable_bitmapscan": "off",
    "enable_sort": "off",
    "plan_cache_mode": "force_generic_plan",
    "jit": "off",
    # A coordinator that vanishes must not keep a lock, or a backup's snapshot.
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "3",
    "idle_in_transaction_session_timeout": "1h",
}

INSPECT = """
SELECT pg_is_in_recovery() AS is_standby,
       current_setting('transaction_read_only')::boolean AS is_read_only,
       to_regclass('decastore.entries') IS NOT NULL
           AND to_regclass('decastore.revision') IS NOT NULL
           AND to_regproc('decastore.apply_changes') IS NOT NULL AS is_set_up
"""

_CREATE = f"""
CREATE SCHEMA IF NOT EXISTS decastore;
CREATE SEQUENCE IF NOT EXISTS decastore.revision;
-- Scans step over deleted rows until a vacuum, which by default waits for a fifth of the table.
CREATE TABLE IF NOT EXISTS decastore.entries (
    key bytea PRIMARY KEY, value bytea NOT NULL, revision bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.01, vacuum_truncate = false);

CREATE OR REPLACE FUNCTION decastore.apply_changes(
    expected_ends integer[], expected_keys bytea[], expected_revisions bigint[],
    write_ends integer[], write_keys bytea[], write_values bytea[]
) RETURNS boolean[] LANGUAGE plpgsql VOLATILE AS $$
DECLARE
    changes CONSTANT integer := cardinality(write_ends);
    base bigint;
    holds boolean;
    applied boolean[] := ARRAY[]::boolean[];
BEGIN
    PERFORM pg_advisory_xact_lock({_WRITE_LOCK});
    -- After the clock has been set back, a random step keeps a standby from repeating a revision.
    SELECT greatest(
        last_value + CASE WHEN last_value > clock THEN (random() * 1e6)::bigint ELSE 0 END, clock
    ) INTO base
        FROM decastore.revision,
            LATERAL (SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint) AS t (clock);
    PERFORM setval('decastore.revision', base + changes);
    FOR change IN 1 .. changes LOOP
        holds := true;
        FOR i IN coalesce(expected_ends[change - 1], 0) + 1 .. expected_ends[change] LOOP
            holds := expected_revisions[i] = coalesce(
                (SELECT revision FROM decastore.entries WHERE key = expected_keys[i]), {ABSENT}
            );
            EXIT WHEN NOT holds;
        END LOOP;
        applied[change] := holds;
        CONTINUE WHEN NOT holds;
        FOR i IN coalesce(write_ends[change - 1], 0) + 1 .. write_ends[change] LOOP
            IF write_values[i] IS NULL THEN
                DELETE FROM decastore.entries WHERE key = write_keys[i];
            ELSE
                INSERT INTO decastore.entries VALUES (write_keys[i], write_values[i], base + change)
                    ON CONFLICT (key) DO UPDATE
                    SET value = excluded.value, revision = excluded.revision;
            END IF;
        END LOOP;
    END LOOP;
    RETURN applied;
END
$$
"""

SET_UP = (
    f"SELECT pg_advisory_lock({_SETUP_LOCK})",
    _CREATE,
    f"SELECT pg_advisory_unlock({_SETUP_LOCK})",
)
"""Each is a transaction of its own, so that the second sees what the lock's last holder made."""

GET = "SELECT key, value, revision FROM decastore.entries WHERE key = ANY($1::bytea[])"
SCAN = """
SELECT key, value, revision FROM decastore.entries
WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3
"""
BEGIN_SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
SNAPSHOT_PAGE = """
SELECT key, value, revision FROM decastore.entries WHERE key >= $1 ORDER BY key LIMIT $2
"""
APPLY_CHANGES = "SELECT decastore.apply_changes($1, $2, $3, $4, $5, $6) AS applied"

HEALTH = """
SELECT split_part(current_setting('server_version'), ' ', 1) AS version,
       current_setting('fsync')::boolean AS fsync,
       current_setting('autovacuum')::boolean AS autovacuum,
       current_setting('synchronous_standby_names') <> '' AS is_synchronous,
       (SELECT count(*) FROM pg_stat_replication) AS standbys
"""


def arguments_for(changes: Sequence[Change]) -> tuple[Sequence[object], ...]:
    """The arguments of APPLY_CHANGES: the changes laid end to end, and where each one ends."""
    return (
        list(accumulate(len(change.expected) for change in changes)),
        [key for change in changes for key in change.expected],
        [revision for change in changes for revision in change.expected.values()],
        list(accumulate(len(change.writes) for change in changes)),
        [key for change in changes for key in change.writes],
        [value for change in changes for value in change.writes.values()],
    )
