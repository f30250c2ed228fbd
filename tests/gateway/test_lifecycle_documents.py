"""Lifecycle configurations that must be refused, since a guess could expire too much."""

import pytest

from decastore_gateway.errors import FAILURES, S3Error
from decastore_gateway.lifecycle import parse_rules

ALL = "<Filter/>"
DAILY = "<Expiration><Days>1</Days></Expiration>"
TAG = "<Tag><Key>a</Key><Value>b</Value></Tag>"


def configuration(*rules):
    inner = "".join(f"<Rule><Status>Enabled</Status>{rule}</Rule>" for rule in rules)
    return f"<LifecycleConfiguration>{inner}</LifecycleConfiguration>".encode()


def expiring(content):
    return f"{ALL}<Expiration>{content}</Expiration>"


@pytest.mark.parametrize(
    ("rules", "code"),
    [
        ([], "MalformedXML"),
        ([DAILY], "MalformedXML"),
        ([f"{ALL}<Prefix>a</Prefix>{DAILY}"], "MalformedXML"),
        ([f"<Filter><Suffix>a</Suffix></Filter>{DAILY}"], "MalformedXML"),
        ([f"<Filter>logs/</Filter>{DAILY}"], "MalformedXML"),
        ([f"<Filter><Prefix><Value>a</Value></Prefix></Filter>{DAILY}"], "MalformedXML"),
        ([f"<Filter><Prefix>a</Prefix>{TAG}</Filter>{DAILY}"], "MalformedXML"),
        ([f"<Filter><And>{TAG}{TAG}</And></Filter>{DAILY}"], "InvalidTag"),
        ([ALL + DAILY + DAILY], "MalformedXML"),
        ([ALL], "InvalidRequest"),
        ([expiring("<Days>0</Days>")], "InvalidArgument"),
        ([expiring("<Days>1.5</Days>")], "MalformedXML"),
        ([expiring("<Days>1</Days><Date>2030-01-01T00:00:00Z</Date>")], "MalformedXML"),
        ([expiring("<Date>2030-01-01T00:00:00+01:00</Date>")], "InvalidArgument"),
        ([expiring("<Date>soon</Date>")], "MalformedXML"),
        ([f"{ALL}<NoncurrentVersionExpiration/>"], "MalformedXML"),
        ([f"{ALL}{DAILY}<NoncurrentVersionTransition/>"], "NotImplemented"),
        ([f"<ID>twice</ID>{ALL}{DAILY}"] * 2, "InvalidArgument"),
        ([ALL + DAILY] * 1001, "InvalidArgument"),
    ],
)
def test_a_bad_configuration_is_refused(rules, code):
    with pytest.raises(FAILURES) as caught:
        parse_rules(configuration(*rules))
    assert S3Error.of(caught.value).code == code


def test_rules_without_an_id_get_one_each():
    first, second = parse_rules(configuration(ALL + DAILY, ALL + DAILY))
    assert first.id != second.id and (first.prefix, first.expire_days) == ("", 1)
