"""The settings of `decastore coordinator`."""

from dataclasses import dataclass
from pathlib import Path

from decastore_coding.codes import ProductCode
from decastore_protocol.config.settings import ServerSettings, parse_port, parse_switch, parse_url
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
MIN_LEASE_S = 1.0


@dataclass(frozen=True, kw_only=True)
class CoordinatorSettings(ServerSettings):
    """`clusters`, `code`, `spread` and `chunk_size` apply to a new store, and are then fixed."""

    port: int = setting(parse_port, "The port to listen on; 0 takes a free one.", 7400)
    data: Path = setting(Path, "The folder of the catalog, unless in etcd, and of the tokens.")
    secret_file: Path | None = setting(
        Path, "The secret shared with nodes, made if absent. Default: DATA/node.secret.", None
    )
    admin_token_file: Path | None = setting(
        Path, "The first admin token, made if absent. Default: DATA/admin.token.", None
    )
    clusters: tuple[str, ...] | None = setting(
        canonical_name, "A new store's clusters. Default: red,green,blue,yellow.", None, many=True
    )
    code: ProductCode | None = setting(
        ProductCode.parse, "A new store's code. Default: 12,10x12,10.", None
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

    def __post_init__(self) -> None:
        super().__post_init__()
        names = self.clusters
        if names is not None and not 2 <= len(set(names)) == len(names) <= MAX_CLUSTERS:
            raise SettingsError(f"clusters must list 2 to {MAX_CLUSTERS} different names.")
        if self.chunk_size is not None and not 1 <= self.chunk_size <= MAX_CHUNK_BYTES:
            raise SettingsError("chunk_size must be between 1 byte and 256 KiB.")
        if self.small_object_size > MAX_CHUNK_BYTES:
            raise SettingsError("small_object_size must be at most 256 KiB.")
        if self.etcd_enable_auth and not (self.etcd_password_file and self.etcd_user == "root"):
            raise SettingsError("etcd_enable_auth needs etcd_password_file, and the user root.")
        if min(self.upload_lease, self.repair_lease, self.multipart_lease) < MIN_LEASE_S:
            raise SettingsError(f"A lease must last at least {MIN_LEASE_S:g} s.")
