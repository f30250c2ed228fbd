"""The settings of `decastore coordinator`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from decastore_coding.codes import ProductCode
from decastore_coding.margins.goals import SURVIVE_CHOICES, Survive
from decastore_coordinator.catalog.postgres_url import PostgresUrl
from decastore_protocol.config.settings import (
    ServerSettings,
    one_of,
    parse_count,
    parse_port,
    parse_switch,
    parse_url,
)
from decastore_protocol.config.settings_file import setting
from decastore_protocol.config.units import parse_duration, parse_size
from decastore_protocol.errors import SettingsError
from decastore_protocol.limits import (
    KIB,
    MAX_CHUNK_BYTES,
    MAX_CLUSTERS,
    MIB,
    canonical_name,
    default_clusters,
)

DEFAULT_CLUSTERS = default_clusters(4)
DEFAULT_CODE = ProductCode(12, 10, 12, 10)
DEFAULT_NODES = 3
MIN_LEASE_S = 1.0

WriteMargin = Literal["none", "node", "cluster"]


@dataclass(frozen=True, kw_only=True)
class CoordinatorSettings(ServerSettings):
    """The settings from `clusters` to `chunk_size` apply to a new store. `reshape` changes one."""

    port: int = setting(parse_port, "The port to listen on; 0 takes a free one.", 7400)
    data: Path = setting(Path, "The folder of the tokens, and of a catalog in SQLite.")
    secret_file: Path | None = setting(
        Path, "The secret shared with nodes, made if absent. Default: DATA/node.secret.", None
    )
    admin_token_file: Path | None = setting(
        Path, "The first admin token, made if absent. Default: DATA/admin.token.", None
    )
    encrypt: bool = setting(
        parse_switch,
        "Encrypt every new object, with its name and metadata. The store keeps this for good.",
        False,
    )
    store_key_file: Path | None = setting(
        Path,
        "The store key, which no node may have; made if absent. Default: DATA/store.key.",
        None,
    )
    clusters: tuple[str, ...] | None = setting(
        canonical_name, "A new store's clusters. Default: red,green,blue,yellow.", None, many=True
    )
    code: ProductCode | None = setting(
        ProductCode.parse, "A new store's code. Default: the cheapest, such as 12,10x12,10.", None
    )
    survive: Survive | None = setting(
        one_of(SURVIVE_CHOICES),
        "What a new store must survive: cluster (the default), cluster+node or 2-clusters.",
        None,
    )
    nodes: tuple[int, ...] = setting(
        parse_count,
        "Nodes that a margin is designed for: in every cluster, or a count for each.",
        (DEFAULT_NODES,),
        many=True,
    )
    spread: bool | None = setting(
        parse_switch, "Split a new store's super-symbols over the nodes of their cluster.", None
    )
    chunk_size: int | None = setting(
        parse_size, "A new store's chunk size. Default and most: 256 KiB.", None
    )
    small_object_size: int = setting(
        parse_size, "Objects under this size are copied to each cluster; 0 for none.", 64 * KIB
    )
    packing: bool = setting(
        parse_switch,
        "Let small objects share stripes. Clients of release 0.1.0 cannot read those that do.",
        True,
    )
    write_margin: WriteMargin | None = setting(
        one_of(get_args(WriteMargin)),
        "Refuse a put that would survive less: none, node or cluster. Default: node; in "
        "format 1, none.",
        None,
    )
    upload_lease: float = setting(
        parse_duration, "How long an upload lives after its client was last heard.", 60.0
    )
    repair_lease: float = setting(
        parse_duration, "How long a silent repairer keeps its work from others.", 15.0
    )
    multipart_lease: float = setting(
        parse_duration, "How long a multipart upload lives after its last part.", 7 * 86400.0
    )
    etcd: tuple[str, ...] = setting(
        parse_url,
        "Keep the catalog in etcd, at these members' URLs; the nearest first.",
        (),
        many=True,
    )
    etcd_prefix: str = setting(str, "What the catalog's keys begin with.", "decastore/")
    etcd_quota: int = setting(parse_size, "etcd's own space quota.", 2 * 1024 * MIB)
    etcd_user: str = setting(str, "The user to sign in as, if there is a password.", "root")
    etcd_password_file: Path | None = setting(Path, "A file with that user's password.", None)
    etcd_enable_auth: bool = setting(
        parse_switch, "Make the password, and turn authentication on in a new etcd.", False
    )
    etcd_ca_file: Path | None = setting(Path, "PEM certificates to trust in etcd.", None)
    etcd_cert: Path | None = setting(Path, "A PEM certificate and key to show to etcd.", None)
    postgres: PostgresUrl | None = setting(
        PostgresUrl.parse, "Keep the catalog in PostgreSQL: postgresql://USER@HOST/DATABASE.", None
    )
    postgres_password_file: Path | None = setting(Path, "A file with that user's password.", None)

    @property
    def catalog_is_shared(self) -> bool:
        """Whether other coordinators may be using the same catalog."""
        return bool(self.etcd or self.postgres)

    def __post_init__(self) -> None:
        super().__post_init__()
        names = self.clusters
        if names is not None and not 2 <= len(set(names)) == len(names) <= MAX_CLUSTERS:
            raise SettingsError(f"clusters must list 2 to {MAX_CLUSTERS} different names.")
        if len(self.nodes) not in (1, len(names or DEFAULT_CLUSTERS)):
            raise SettingsError("nodes must be one count, or a count for each of the clusters.")
        if self.chunk_size is not None and not 1 <= self.chunk_size <= MAX_CHUNK_BYTES:
            raise SettingsError("chunk_size must be between 1 byte and 256 KiB.")
        if self.small_object_size > MAX_CHUNK_BYTES:
            raise SettingsError("small_object_size must be at most 256 KiB.")
        if self.etcd_enable_auth and not (self.etcd_password_file and self.etcd_user == "root"):
            raise SettingsError("etcd_enable_auth needs etcd_password_file, and the user root.")
        if self.encrypt and self.catalog_is_shared and not self.store_key_file:
            raise SettingsError(
                "encrypt needs store_key_file when the catalog is shared, since every coordinator "
                "must have the same key."
            )
        if self.etcd and self.postgres:
            raise SettingsError("etcd and postgres are both set. Keep the one with the catalog.")
        if self.postgres_password_file and not self.postgres:
            raise SettingsError("postgres_password_file needs postgres. Set both, or neither.")
        if self.postgres_password_file and self.postgres and self.postgres.password:
            raise SettingsError(
                "postgres has a password, and postgres_password_file is set too. Keep the file."
            )
        if min(self.upload_lease, self.repair_lease, self.multipart_lease) < MIN_LEASE_S:
            raise SettingsError(f"A lease must last at least {MIN_LEASE_S:g} s.")
