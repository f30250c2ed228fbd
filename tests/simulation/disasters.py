"""The catalog is lost or set back while any nodes are away, and the operator carries on.

So much may be away that calls have to be refused. Whatever is answered must still be right: never
an older or a deleted version, never NotFound for an object that exists, never a revoked token.
Once the nodes are back, the store must catch up without being asked.
"""

import asyncio
from contextlib import suppress

from decastore import AccessDenied, Conflict, DataUnavailable, NotFound, Unreachable, WriteRefused
from decastore_coordinator.recovery.registry import CHECKPOINT_EVERY_S
from tests.simulation import clock_faults
from tests.simulation.disk import Platter
from tests.simulation.healing import heal
from tests.simulation.machines import client_on
from tests.simulation.outages import can_play_outage
from tests.simulation.reshapes import begin_giving_up, cut_reshape
from tests.simulation.sandbox import HEARTBEAT_S
from tests.simulation.seals import seal_holders
from tests.simulation.survival import by_cluster

REFUSALS = (Conflict, Unreachable, DataUnavailable, WriteRefused)
LOSSES = ("catalog lost", "catalog lost", "backup restored", "backup replaces", "old catalog")
HOURS_S = 2 * 3600


class Disaster:
    def __init__(self, store, work, backup_path):
        self._store, self._work, self._rng = store, work, store.rng
        self._backup_path = backup_path
        self._old_catalog = self._token = None
        self._revoked = False
        self._given_up = None
        """The node whose disk was replaced by a blank one, and has not been refilled since."""

    async def take_backup(self):
        """Both kinds: the product's own, and a copy such as a snapshot of the disk would be."""
        self._store.tell("backup in a reshape" if self._store.reshaping else "backup")
        admin = self._store.client()
        self._token = await admin.create_token("former-admin", "admin")
        await admin.backup_catalog(self._backup_path)
        self._old_catalog = await self._store.coordinator.engine.contents()

    async def play(self):
        store, rng = self._store, self._rng
        store.model.reads_settle = False
        losses = rng.choices(LOSSES, k=rng.choice([1, 2]))
        await begin_giving_up(store, self._work)
        if self._old_catalog is None:
            await cut_reshape(store, self._work, meanwhile=self.take_backup)
        if "old catalog" in losses:
            # Only a checkpoint on the nodes can show that a catalog is old. See docs/testing.md.
            await self._work.attempt(self._work.put, self._any_key())
            await asyncio.sleep(CHECKPOINT_EVERY_S + 2)
        await self._change_things()
        for earlier_losses, loss in enumerate(losses):
            store.tell("second loss" if earlier_losses else "disaster")
            if store.reshaping and rng.random() < 0.8:
                await cut_reshape(store, self._work)
            rolling = not earlier_losses and can_play_outage(store) and rng.random() < 0.25
            if rolling:
                await self._roll_outage()
            else:
                self._send_nodes_away()
                if rng.random() < 0.4:
                    await self._change_things()
            await self._lose_catalog(loss)
            if rolling or rng.random() < 0.4:
                await self._read_everything()
            await self._carry_on()
            if not earlier_losses and rng.random() < 0.2:
                await self._give_up_a_node()
            store.tell("nodes return")
            await store.start_nodes()
            await asyncio.sleep(rng.choice([0, 2 * HEARTBEAT_S]))
        await heal(store, self._work, catalog_kept=False)
        self._given_up = None
        await self._try_revoked_token()
        # Uploads that were open at a loss have left shards that only this lets gc free.
        report = await store.client().rebuild_catalog(discard_unsealed=True)
        assert not report.incomplete, report.incomplete
        store.model.reads_settle = True
        await self._read_everything()

    async def _attempt(self, act, key=""):
        return await self._work.attempt(act, key, may_raise=REFUSALS)

    async def _change_things(self):
        rng, work = self._rng, self._work
        for _ in range(rng.randint(1, 3)):
            if rng.random() < 0.15:
                await clock_faults.jump(self._store)
            await self._attempt(rng.choice([work.put, work.put, work.delete]), self._any_key())
        if not self._revoked and rng.random() < 0.5:
            with suppress(NotFound):  # A rebuild does not bring tokens back.
                self._revoked = await self._attempt(self.revoke_token)

    def _send_nodes_away(self):
        """One at least stays, since a blank coordinator learns of the store from a node."""
        store, rng = self._store, self._rng
        some = rng.sample(store.nodes, rng.randrange(len(store.nodes)))
        sealers = seal_holders(store.oracle.largest_version(), store.nodes)
        away = rng.choice([some, some[:2], sealers, rng.choice(by_cluster(store.nodes))])
        away = away[: len(store.nodes) - 1]
        store.tell("nodes away", [node.name for node in away])
        for node in away:
            node.crash()

    async def _roll_outage(self):
        """One cluster misses a put, and another its delete. Then only those two are left."""
        store, key = self._store, self._any_key()
        first, second = self._rng.sample(by_cluster(store.nodes), 2)
        store.tell("rolling outage", [first[0].cluster, second[0].cluster])
        for cluster, act in ((first, self._work.put), (second, self._work.delete)):
            for node in cluster:
                node.crash()
            await self._attempt(act, key)
            await store.start_nodes()
        for node in store.nodes:
            if node not in first + second:
                node.crash()

    async def _lose_catalog(self, loss):
        self._store.tell(loss)
        if self._store.reshaping and self._store.oracle.lacking_shape():
            self._store.tell("loss in the middle of a reshape")
        if loss != "backup replaces":
            contents = self._old_catalog if loss == "old catalog" else ()
            await self._store.coordinator.replace_catalog(contents)
            if loss == "old catalog":  # Nobody knows that there is anything to wait for.
                await self._attempt(self._work.get, self._any_key())
            await asyncio.sleep(HEARTBEAT_S + 1)
        admin = self._store.client()
        with suppress(*() if self._all_run() else (Conflict,)):
            if loss == "catalog lost" and self._rng.random() < 0.3:
                with self._store.oracle.sparing_live_chunks():
                    await self._work.attempt(self.discard_unsealed)
            elif loss == "catalog lost":
                await admin.rebuild_catalog()
            elif loss != "old catalog":
                await admin.restore_catalog(self._backup_path, replace=loss == "backup replaces")

    async def _carry_on(self):
        work, rng = self._work, self._rng
        weights = {work.put: 4, work.delete: 4, work.status: 1, self.repair_what_is_there: 1}
        weights |= {work.get: 2, self.discard_unsealed: 1, self.gc_hours_later: 1}
        weights[work.reshape] = 2 * self._store.reshaping
        acts = rng.choices(list(weights), list(weights.values()), k=rng.randint(0, 4))
        for act in (*acts, rng.choice([self.discard_unsealed, self.gc_hours_later])):
            with self._store.oracle.sparing_live_chunks():
                await self._attempt(act, self._any_key())
        await self._try_revoked_token()

    async def _read_everything(self):
        for key in self._store.keys:
            if not await self._attempt(self._work.get, key):
                assert not self._must_read(key), "A get failed for no good reason."

    def _any_key(self):
        return self._rng.choice(self._store.keys)

    def _all_run(self):
        return len(self._store.running()) == len(self._store.nodes)

    def _must_read(self, key):
        """With one cluster of three or more away, the others know of every commit and delete."""
        if self._store.promises.lost_clusters:
            return all(map(self._is_whole, self._store.nodes))
        clusters = by_cluster(self._store.nodes)
        harmed = [nodes for nodes in clusters if not all(map(self._is_whole, nodes))]
        shapes = self._store.promises.shapes
        if len(harmed) == 1 and all(len(shape.clusters) > 2 for shape in shapes):
            return self._store.oracle.survives(key, lost=harmed[0])
        return not harmed

    def _is_whole(self, node):
        return node.routes and node is not self._given_up

    async def _give_up_a_node(self):
        """One that has been away since before the loss never returns, and gets a blank disk."""
        store = self._store
        away = [node for node in store.nodes if not node.routes]
        if away and all(store.oracle.survives(key, lost=away[:1]) for key in store.keys):
            store.tell("node given up", away[0].name)
            away[0].platter = Platter()
            if self._rng.random() < 0.5:
                await store.client().retire(away[0].name)
                await self._carry_on()
            away[0].replace_disk()
            self._given_up = away[0]

    async def _try_revoked_token(self):
        if self._revoked:
            with suppress(AccessDenied, Conflict, Unreachable):
                await client_on(self._store.host(), self._token).tokens()
                raise AssertionError("A revoked token works again.")

    # Acts, as in Workload

    async def revoke_token(self, host, _):
        await client_on(host).revoke_token("former-admin")

    async def repair_what_is_there(self, host, _):
        await client_on(host).repair()

    async def discard_unsealed(self, host, _):
        await client_on(host).rebuild_catalog(discard_unsealed=True)
        await client_on(host).gc(grace=0)

    async def gc_hours_later(self, host, _):
        asyncio.get_running_loop().skip(HOURS_S)
        await asyncio.sleep(HEARTBEAT_S + 1)
        await client_on(host).gc()
