"""Revisions in PostgreSQL never repeat."""

from decastore_coordinator.catalog.engine import Change
from tests.support.postgres import PASSWORD, USER, engine_at, running_postgres


async def test_a_revision_is_not_given_twice_after_a_clock_jump_and_a_failover():
    with running_postgres() as primary:
        old = engine_at(primary.empty_database())
        await old.commit(Change(expected={}, writes={b"k": b"0"}))
        # As a commit leaves it while the clock is a day ahead. The clock is right again now.
        primary.sql(
            "SELECT setval('decastore.revision', last_value + 86400000000) FROM decastore.revision"
        )
        with running_postgres(standby_of=primary) as standby:
            standby.crash()
            await old.commit(Change(expected={}, writes={b"k": b"lost"}))
            lost = await old.get(b"k")
            await old.close()
            primary.crash()
            standby.start()
            standby.sql("SELECT pg_promote()")
            new = engine_at(f"postgresql://{USER}:{PASSWORD}@{standby.address}/postgres")
            assert (await new.get(b"k")).value == b"0"
            await new.commit(Change(expected={}, writes={b"k": b"other"}))
            passed = await new.commit(
                Change(expected={b"k": lost.revision}, writes={b"k": b"from lost"})
            )
            await new.close()
            assert not passed
