"""Shows a bucket's settings."""

from decastore import BucketConfig, LifecycleRule
from decastore_cli import output
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, quoted, utc_time


def show_bucket(config: BucketConfig) -> None:
    lock = "on" if config.lock else "off"
    if retention := config.retention:
        period = counted(retention.years or retention.days, "year" if retention.years else "day")
        lock += f"; new versions are retained for {period} in {retention.mode} mode"
    lines = [
        ("bucket", config.name),
        ("versioning", config.versioning or "off"),
        ("lock", lock),
        ("encrypt", "on" if config.encrypt else "only if the store or the put asks for it"),
        *(("rule", _describe(rule)) for rule in config.lifecycle),
    ]
    output.say("\n".join(f"{name:11} {value}" for name, value in lines))


def _describe(rule: LifecycleRule) -> str:
    filters = [f"tagged {name}={value}" for name, value in rule.tags.items()]
    if rule.prefix:
        filters.insert(0, f"under {quoted(rule.prefix)}")
    for word, size in (("over", rule.larger_than), ("under", rule.smaller_than)):
        if size is not None:
            filters.append(f"{word} {format_size(size)}")
    actions = []
    if rule.expire_days:
        actions.append(f"expire after {counted(rule.expire_days, 'day')}")
    if rule.expire_at is not None:
        actions.append(f"expire from {utc_time(rule.expire_at)}")
    if rule.expire_markers:
        actions.append("remove lone markers")
    if rule.noncurrent_days:
        keep = f" but keep {rule.keep_noncurrent}" if rule.keep_noncurrent else ""
        actions.append(f"remove noncurrent after {counted(rule.noncurrent_days, 'day')}{keep}")
    if rule.abort_multipart_days:
        actions.append(f"abort uploads after {counted(rule.abort_multipart_days, 'day')}")
    state = "" if rule.enabled else " (disabled)"
    return f"{rule.id}{state}: {', '.join(filters) or 'all keys'}: {'; '.join(actions)}"
