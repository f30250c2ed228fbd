"""Scrub's check of the commit records: each keeper must have the latest seal, intact."""

from collections.abc import Sequence

from decastore_coordinator.catalog.schema import SEGMENTS, Member
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import commit_records
from decastore_coordinator.objects.blobs import users_of
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.state import State
from decastore_protocol.api.maintenance import CHECK_SEALS, CheckSeals, SealFindings
from decastore_protocol.api.node import READ_SEAL, SEAL_STATES, PutSeal, SealName, Versions
from decastore_protocol.api.reports import Finding, Flaw
from decastore_protocol.formats.encoding import in_requests
from decastore_protocol.formats.records import Manifest
from decastore_protocol.grants import ANY_VERSION
from decastore_protocol.runtime.tasks import for_each

CHECKS_AT_ONCE = 8
MAX_FINDINGS = 10_000
"""In one reply. Further flaws are mended all the same."""


async def check(state: State, request: CheckSeals) -> SealFindings:
    """Reports missing and corrupt seals, and rewrites them if asked to."""
    node_map = await state.membership.node_map()
    findings: list[Finding] = []

    async def check_on(node: Member, users: Sequence[Manifest]) -> None:
        flawed = await _flawed(state, node, users)
        findings.extend(Finding(m.bucket, m.key, 0, node.name, flaw, ()) for m, flaw in flawed)
        if request.mend:
            mendable, _ = commit_records.split_by_key(state, (manifest for manifest, _ in flawed))
            orders = [PutSeal(await commit_records.seal_of(state, each)) for each in mendable]
            for run in in_requests(orders):
                await commit_records.put_seals(state, node, run)

    async def check_blob(blob: str) -> None:
        async for users in users_of(state.catalog, blob):
            if segment := await state.catalog.get(SEGMENTS, segment_key(users[0].first_segment)):
                keepers = await commit_records.keepers_of(state, segment)
                for node_id in filter(node_map.is_up, keepers.values()):
                    await check_on(node_map.nodes[node_id].member, users)

    await for_each(request.versions, check_blob, CHECKS_AT_ONCE)
    return SealFindings(tuple(findings[:MAX_FINDINGS]))


async def _flawed(
    state: State, node: Member, manifests: Sequence[Manifest]
) -> list[tuple[Manifest, Flaw]]:
    """Those whose seal the node lacks, or has damaged or outdated. None if it does not answer."""
    flawed: list[tuple[Manifest, Flaw]] = []
    states = await _states(state, node, tuple(manifest.version for manifest in manifests))
    for manifest, (found, generation) in zip(manifests, states, strict=False):
        if found == "corrupt":
            flawed.append((manifest, "corrupt"))
        elif found == "missing" or (found == "sealed" and generation < manifest.generation):
            flawed.append((manifest, "missing"))
    return flawed


async def _states(
    state: State, node: Member, versions: tuple[str, ...]
) -> Sequence[tuple[str, int]]:
    if len(versions) > 1:
        many = await state.nodes.attempt(node, SEAL_STATES, Versions(versions), ANY_VERSION)
        return many.states if many else ()
    # A node of the first release has only this route.
    one = await state.nodes.attempt(node, READ_SEAL, SealName(versions[0]), versions[0])
    return [(one.state, one.seal.manifest.generation if one.seal else 0)] if one else ()


ENDPOINTS: Endpoints = (Endpoint(CHECK_SEALS, check),)
