"""An object's tags and ACL: parsed from requests, and kept among its manifest's attributes."""

from collections.abc import Iterable, Mapping
from urllib.parse import parse_qsl
from xml.etree.ElementTree import Element

from decastore_gateway.access import PUBLIC_READ, require_public_allowed
from decastore_gateway.addressing import Headers
from decastore_gateway.documents import Field, malformed, parse
from decastore_gateway.errors import S3Error, unsupported
from decastore_gateway.request import Gateway
from decastore_protocol.formats.records import ACL, TAG_PREFIX

MAX_OBJECT_TAGS = 10
MAX_BUCKET_TAGS = 50
MAX_KEY_CHARACTERS = 128
MAX_VALUE_CHARACTERS = 256

PRIVATE_ACLS = ("private", "bucket-owner-full-control", "bucket-owner-read")
"""These all mean the same, since a bucket and its objects have one owner."""


def labels_in(gateway: Gateway, headers: Headers) -> dict[str, str]:
    """The attributes for the tags and the ACL that a write asks for."""
    try:
        pairs = parse_qsl(headers.get("x-amz-tagging", ""), keep_blank_values=True, errors="strict")
    except UnicodeError:
        raise S3Error("InvalidTag", "A tag must be UTF-8.") from None
    tags = as_attributes(_checked(pairs, MAX_OBJECT_TAGS))
    return tags | canned_acl(gateway, headers.get("x-amz-acl", "private"))


def labels_among(attributes: Mapping[str, str]) -> dict[str, str]:
    return {n: v for n, v in attributes.items() if n == ACL or n.startswith(TAG_PREFIX)}


def canned_acl(gateway: Gateway, name: str) -> dict[str, str]:
    if name in PRIVATE_ACLS:
        return {}
    if name != PUBLIC_READ:
        raise unsupported(f"the ACL {name[:80]}, only private and {PUBLIC_READ}")
    require_public_allowed(gateway)
    return {ACL: PUBLIC_READ}


def tags_of(attributes: Mapping[str, str]) -> dict[str, str]:
    tagged = (name for name in attributes if name.startswith(TAG_PREFIX))
    return {name.removeprefix(TAG_PREFIX): attributes[name] for name in tagged}


def as_attributes(tags: Mapping[str, str]) -> dict[str, str]:
    return {TAG_PREFIX + key: value for key, value in tags.items()}


def parse_tags(body: bytes, most: int) -> dict[str, str]:
    if (tag_set := parse(body, "Tagging").find("TagSet")) is None:
        raise malformed("it needs a TagSet")
    return tags_in(tag_set, most)


def tags_in(tags: Iterable[Element], most: int) -> dict[str, str]:
    return _checked([(tag.findtext("Key", ""), tag.findtext("Value", "")) for tag in tags], most)


def tag_set(tags: Mapping[str, str]) -> list[Field]:
    return [("TagSet", tag_fields(tags))]


def tag_fields(tags: Mapping[str, str]) -> list[Field]:
    return [("Tag", [("Key", key), ("Value", tags[key])]) for key in sorted(tags)]


def _checked(pairs: Iterable[tuple[str, str]], most: int) -> dict[str, str]:
    tags: dict[str, str] = {}
    for key, value in pairs:
        if not 0 < len(key) <= MAX_KEY_CHARACTERS or len(value) > MAX_VALUE_CHARACTERS:
            problem = (
                f"A tag's key takes 1 to {MAX_KEY_CHARACTERS} characters, and its value up to "
                f"{MAX_VALUE_CHARACTERS}."
            )
        elif not "".join((key + value).split()).isprintable() or "\n" in key + value:
            problem = "A tag cannot have control characters."
        elif key in tags:
            problem = f"The tag {key} is given twice."
        elif len(tags) == most:
            problem = f"There can be at most {most} tags."
        else:
            tags[key] = value
            continue
        raise S3Error("InvalidTag", problem)
    return tags
