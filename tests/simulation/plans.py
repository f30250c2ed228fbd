"""Which parts a seed plays. A run that is after one kind of fault can ask for a single part."""

from dataclasses import dataclass

EPISODES = 2
SLOW_PUT_SHARE = 0.25
DISASTER_SHARE = 0.5
OUTAGE_SHARE = 0.3
RESHAPE_SHARE = 0.6
DISK_SWAP_SHARE = 0.2
VERSIONS_DISASTER_SHARE = 0.75


@dataclass(frozen=True)
class Plan:
    episodes: int = 0
    reshape_in_episode: int | None = None
    outage: bool = False
    slow_put: bool = False
    disaster: bool = False
    reshape_in_disaster: bool = False
    backup_after: int = 0
    """So many episodes. If there are fewer, the backup is taken in the middle of the reshape."""
    packs: bool = False
    """Whether every part has the acts that make objects share blobs."""
    disk_swap: bool = False
    versions: bool = False
    """Whether the acts are on buckets with versioning, locks and lifecycle rules."""


def whole_life(rng):
    disaster = rng.random() < DISASTER_SHARE
    slow_put, outage = rng.random() < SLOW_PUT_SHARE, rng.random() < OUTAGE_SHARE
    reshape = rng.random() < RESHAPE_SHARE
    in_disaster = reshape and disaster and rng.random() < 0.6
    return Plan(
        episodes=EPISODES - 1 if in_disaster else EPISODES,
        reshape_in_episode=rng.randrange(EPISODES) if reshape and not in_disaster else None,
        outage=outage,
        slow_put=slow_put,
        disaster=disaster,
        reshape_in_disaster=in_disaster,
        backup_after=rng.randint(0, EPISODES),
    )


def life_with_packs(rng):
    disaster, reshape = rng.random() < DISASTER_SHARE, rng.random() < RESHAPE_SHARE / 2
    in_disaster = reshape and disaster and rng.random() < 0.5
    return Plan(
        episodes=1,
        reshape_in_episode=0 if reshape and not in_disaster else None,
        outage=rng.random() < OUTAGE_SHARE / 2,
        disaster=disaster,
        reshape_in_disaster=in_disaster,
        backup_after=rng.randint(0, 1 + in_disaster),
        packs=True,
        disk_swap=rng.random() < DISK_SWAP_SHARE,
    )


def life_with_versions(rng):
    disaster = rng.random() < VERSIONS_DISASTER_SHARE
    return Plan(episodes=1, disaster=disaster, backup_after=rng.randint(0, 1), versions=True)


PARTS = {
    "episode": lambda rng: Plan(episodes=1),
    "reshape": lambda rng: Plan(episodes=1, reshape_in_episode=0),
    "outage": lambda rng: Plan(outage=True),
    "slow-put": lambda rng: Plan(slow_put=True),
    "disaster": lambda rng: Plan(disaster=True),
    "reshape-disaster": lambda rng: Plan(
        disaster=True, reshape_in_disaster=True, backup_after=rng.randint(0, 1)
    ),
    "packs": life_with_packs,
    "packs-episode": lambda rng: Plan(episodes=1, packs=True),
    "packs-swap": lambda rng: Plan(disk_swap=True, packs=True),
    "packs-disaster": lambda rng: Plan(disaster=True, packs=True),
    "versions": life_with_versions,
    "versions-episode": lambda rng: Plan(episodes=1, versions=True),
    "versions-disaster": lambda rng: Plan(disaster=True, versions=True),
}
